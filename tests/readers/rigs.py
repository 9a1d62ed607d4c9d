"""One simulated recording, saved as each rig and library would save it. The rigs' files are imitations."""

import json
import struct
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from neo.rawio import axonrawio, blackrockrawio, intanrawio, neuroexplorerrawio, openephysrawio, plexonrawio
from neo.rawio import spike2rawio as spike2
from neo.rawio import tdtrawio as tdt
from neo.rawio.neuralynxrawio import neuralynxrawio as neuralynx
from scipy.io import savemat

RATE, RECORD, STEP = 1000, 1024, 0.195  # Hz, samples that every format can hold whole, and µV
PER_MICROVOLT = {"uV": 1, "mV": 1e-3, "V": 1e-6}


@dataclass
class Take:
    """Times count samples. A pulse is its line, from 1, its onset and its length. A spike is its electrode and unit."""

    stretches: list[tuple[int, np.ndarray]]
    pulses: list[tuple[int, int, int]] = field(default_factory=list)
    date: datetime = datetime(2026, 1, 5, 10)
    unit: str = "uV"
    spikes: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)
    others: tuple[str, ...] = ()  # the names of the last channels, which are not activity

    @property
    def counts(self):
        return np.vstack([own for _, own in self.stretches]).astype("<i2")

    @property
    def ticks(self):
        return np.concatenate([start + np.arange(len(own)) for start, own in self.stretches])

    @property
    def names(self):
        return [f"CH{k + 1}" for k in range(self.counts.shape[1] - len(self.others))] + list(self.others)

    @property
    def step(self):
        return STEP * PER_MICROVOLT[self.unit]

    @property
    def edges(self):
        """Rows of a time, and a line that is negative where it falls."""
        both = [one for line, at, n in self.pulses for one in ((at, line), (at + n, -line))]
        return np.array(sorted(both), int).reshape(-1, 2)

    @property
    def words(self):
        """The digital port after each edge."""
        return np.cumsum(np.sign(self.edges[:, 1]) * 2 ** (np.abs(self.edges[:, 1]) - 1))

    @property
    def sampled_words(self):
        return np.append(0, self.words)[np.searchsorted(self.edges[:, 0], self.ticks, side="right")]

    @property
    def lines(self):
        return {line: np.array([one[1:] for one in self.pulses if one[0] == line]) for line, _, _ in self.pulses}

    @property
    def fired(self):
        return sorted((int(at), *unit) for unit, times in self.spikes.items() for at in times)

    def records(self, size=RECORD):
        return zip(self.ticks[::size].tolist(), np.split(self.counts, len(self.counts) // size), strict=True)


def random_take(rng, gaps=(500,), channels=3, lines=2, **about):
    """Its stretches have one record each, but for the first, which has two."""
    starts = np.cumsum([0, *(gap + RECORD * (1 + (k == 0)) for k, gap in enumerate(gaps))]).tolist()
    stretches = [(at, rng.integers(-900, 900, (RECORD * (1 + (at == 0)), channels))) for at in starts]
    pulses = [
        (line, at + 100 * int(slot) + 10 * line, int(rng.integers(2, 9)))
        for at in starts
        for line in range(1, lines + 1)
        for slot in rng.choice(9, 2, replace=False)
    ]
    return Take(stretches, pulses, **about)


def packed(dtype, **values):
    record = np.zeros(1, dtype)
    for name, value in values.items():
        record[name] = value
    return record.tobytes()


def table(path, take, suffix=".csv", clock="time"):
    path = path.with_name(f"{take.date:%Y-%m-%d}{suffix}")
    frame = pd.DataFrame(take.counts * take.step, columns=[f"{name} ({take.unit})" for name in take.names])
    frame.insert(0, clock, take.ticks / RATE if clock == "time" else take.ticks)
    (frame.to_excel if suffix == ".xlsx" else frame.to_csv)(path, index=False)
    return edges_beside(path, take)


def edges_beside(path, take):
    rows = {"timestamp": take.edges[:, 0] / RATE, "line": np.abs(take.edges[:, 1]), "state": take.edges[:, 1] > 0}
    pd.DataFrame(rows).to_csv(path.with_name(f"{path.name.partition('.')[0]}_events.csv"), index=False)
    return path


def matlab(path, take):
    path = path.with_name(f"rec_{take.date:%d%b%Y}.mat")
    labels = {"channel_names": np.array(take.names, object), "units": take.unit}
    savemat(path, {"lfp": take.counts * take.step, "time": take.ticks / RATE} | labels)
    return edges_beside(path, take)


def hdf5(path, take):
    with h5py.File(path := path.with_name(f"{take.date:%Y%m%d}.h5"), "w") as root:
        root["lfp"], root["frames"], root["channel_names"] = take.counts * take.step, take.ticks, take.names
        root["lfp"].attrs.update(fs=RATE, unit=take.unit)
    return edges_beside(path, take)


def nwb(path, take):
    import pynwb

    file = pynwb.NWBFile("simulated", path.name, take.date.replace(tzinfo=UTC))
    group = file.create_electrode_group("shank", "", "cortex", file.create_device("probe"))
    file.add_electrode_column("label", "as the rig has it")
    for name in take.names:
        file.add_electrode(group=group, location="cortex", label=name)
    region = file.create_electrode_table_region(list(range(len(take.names))), "all")
    series = {"data": take.counts, "conversion": STEP * 1e-6, "timestamps": take.ticks / RATE}
    file.add_acquisition(pynwb.ecephys.ElectricalSeries(name="lfp", electrodes=region, **series))
    if take.pulses:
        events = file.create_events_table(name="stimulation", description="pulses")
        for line, at, length in take.pulses:
            events.add_row(timestamp=at / RATE, duration=length / RATE, annotation=f"site {line}")
    with pynwb.NWBHDF5IO(path := path.with_suffix(".nwb"), "w") as stream:
        stream.write(file)
    return path


def edf(path, take, width=2):
    """EDF+D or BDF+D, with records of 128 samples."""
    kind, reach = "EDF" if width == 2 else "BDF", f"{10_000 * take.step:.5f}"[:7]
    signals = [[name, "", take.unit, f"-{reach}", reach, -10_000, 10_000, "", 128, ""] for name in take.names]
    signals.append([f"{kind} Annotations", "", "", -1, 1, -32768, 32767, "", 60, ""])
    fields = [("X X X X", 80), (f"Startdate {take.date:%d-%b-%Y} X X X".upper().replace("STARTDATE", "Startdate"), 80)]
    fields += [(f"{take.date:%d.%m.%y%H.%M.%S}", 16), (256 * (len(signals) + 1), 8), (f"{kind}+D", 44)]
    fields += [(len(take.counts) // 128, 8), (0.128, 8), (len(signals), 4)]
    fields += [(one[i], size) for i, size in enumerate((16, 80, 8, 8, 8, 8, 8, 80, 8, 32)) for one in signals]
    content = (b"0       " if width == 2 else b"\xffBIOSEMI") + "".join(str(a).ljust(b) for a, b in fields).encode()
    for start, counts in take.records(128):
        own = (one for one in take.pulses if start <= one[1] < start + 128)
        notes = "".join(f"+{at / RATE}\x15{n / RATE}\x14stim {line}\x14\0" for line, at, n in own)
        content += counts.T.astype("<i4", order="C").reshape(-1, 1).view("u1")[:, :width].tobytes()
        content += f"+{start / RATE}\x14\x14\0{notes}".encode().ljust(60 * width, b"\0")
    (path := path.with_suffix(f".{kind.lower()}")).write_bytes(content)
    return path


def edf_by_library(path, take):
    """It cannot write a gap."""
    from pyedflib import highlevel

    reach = {"physical_min": round(-10_000 * take.step, 5), "physical_max": round(10_000 * take.step, 5)}
    headers = highlevel.make_signal_headers(
        take.names, take.unit, RATE, digital_min=-10_000, digital_max=10_000, **reach
    )
    header = highlevel.make_header(startdate=take.date)
    header["annotations"] = [[at / RATE, n / RATE, f"stim {line}"] for line, at, n in take.pulses]
    highlevel.write_edf(
        str(path := path.with_suffix(".edf")), take.counts.T.astype("i4", order="C"), headers, header, digital=True
    )
    return path


def brain_vision(path, take, fmt="binary_float32"):
    """The library cannot write a pause, so their markers are added."""
    import pybv

    rows = {tick: row for row, tick in enumerate(take.ticks.tolist())}
    events = [{"onset": rows[at], "duration": n, "description": line} for line, at, n in take.pulses]
    about = {"sfreq": RATE, "ch_names": take.names, "fname_base": path.name, "folder_out": path.parent, "fmt": fmt}
    about |= {"unit": take.unit.replace("u", "µ"), "resolution": take.step, "meas_date": take.date.replace(tzinfo=UTC)}
    pybv.write_brainvision(data=(take.counts.T + 1e-3 * np.sign(take.counts.T)) * STEP * 1e-6, events=events, **about)
    with path.with_suffix(".vmrk").open("a") as markers:
        for number, (start, _) in enumerate(take.stretches[1:], len(events) + 2):
            moment = take.date + timedelta(seconds=start / RATE)
            markers.write(f"Mk{number}=New Segment,,{rows[start] + 1},1,0,{moment:%Y%m%d%H%M%S%f}\n")
    return path.with_suffix(".vhdr")


def open_ephys(path, take, old=False, recording="experiment1/recording1", zero=5000):
    place, stream = (
        path / "Record Node 101" / recording,
        "Rhythm_FPGA-100.0" if old else "Acquisition_Board-100.Rhythm Data",
    )

    def save(folder, ticks, **arrays):
        (place / folder).mkdir(parents=True)
        clock = (
            {"timestamps": zero + ticks}
            if old
            else {"sample_numbers": zero + ticks, "timestamps": (zero + ticks) / RATE}
        )
        for name, values in (clock | arrays).items():
            np.save(place / folder / f"{name}.npy", values)

    save(f"continuous/{stream}", take.ticks)
    take.counts.tofile(place / "continuous" / stream / "continuous.dat")
    (times, lines), named = (
        take.edges.T,
        {
            "sample_rate": RATE,
            "stream_name": "Rhythm Data",
            "source_processor_id": 100,
            "source_processor_name": "Board",
        },
    )
    save(
        f"events/{stream}/TTL",
        times,
        **{"channel_states" if old else "states": lines.astype("i2")},
        channels=np.abs(lines),
        full_words=take.words,
    )
    channels = [{"channel_name": name, "bit_volts": take.step, "units": take.unit} for name in take.names]
    structure = {"GUI version": "0.5.5" if old else "0.6.7", "spikes": []}
    structure["continuous"] = [
        {"folder_name": f"{stream}/", "num_channels": len(channels), "channels": channels} | named
    ]
    structure["events"] = [{"folder_name": f"{stream}/TTL/", "channel_name": "TTL Input", "type": "int16"} | named]
    ticks, electrodes, units = np.reshape(take.fired, (-1, 3)).astype(int).T
    for name in (["group_1"] if old else [f"Electrode {k}" for k in np.unique(electrodes)]) if take.spikes else ():
        if old:
            save(
                f"spikes/{name}",
                ticks,
                spike_times=zero + ticks,
                spike_clusters=units,
                spike_electrode_indices=electrodes,
            )
        else:
            save(f"spikes/{name}", ticks[own := electrodes == int(name[-1])], clusters=units[own])
        structure["spikes"].append({"folder_name" if old else "folder": f"{name}/", "name": name} | named)
    (place / "structure.oebin").write_text(json.dumps(structure))
    moment = int(take.date.replace(tzinfo=UTC).timestamp() * 1000)
    if not old:
        (place / "sync_messages.txt").write_text(
            f"Software Time (milliseconds since midnight Jan 1st 1970 UTC): {moment}\n"
        )
    return path


def open_ephys_original(path, take):
    path.mkdir()

    def save(name, records, **about):
        about |= {"version": 0.4, "sampleRate": RATE, "date_created": f"'{take.date:%d-%b-%Y %H%M%S}'"}
        header = "".join(f"header.{key} = {value};\n" for key, value in about.items()).ljust(1024)
        (path / name).write_bytes(header.encode() + b"".join(records))

    for k, name in enumerate(take.names):
        rows = (
            packed(openephysrawio.continuous_dtype, timestamp=at, nb_sample=RECORD, samples=own[:, k])
            for at, own in take.records()
        )
        save(f"100_{name}.continuous", rows, bitVolts=STEP)
    edge = {"event_type": 3, "processor_id": 100}
    save(
        "all_channels.events",
        (
            packed(openephysrawio.events_dtype, timestamp=at, event_id=line > 0, chan_id=abs(line) - 1, **edge)
            for at, line in take.edges
        ),
    )
    for electrode in {electrode for electrode, _ in take.spikes}:
        fired = (
            struct.pack("<Bqq6H3B2fH", 4, at, 0, 0, 1, 2, unit, *[0] * 8) + bytes(12)
            for at, own, unit in take.fired
            if own == electrode
        )
        save(f"SE{electrode}.spikes", fired, num_channels=1)
    return path


def multi_channel(path, take):
    with h5py.File(path := path.with_suffix(".h5"), "w") as root:
        root.attrs["McsHdf5ProtocolType"] = np.bytes_("RawData")
        stream = root.create_group("Data/Recording_0/AnalogStream/Stream_0")
        root["Data"].attrs["DateInTicks"] = round((take.date - datetime.min).total_seconds()) * 10**7
        stream.attrs["DataSubType"], stream["ChannelData"] = np.bytes_("Electrode"), take.counts.T
        rows = np.cumsum([0, *(len(own) for _, own in take.stretches)])
        stream["ChannelDataTimeStamps"] = [
            (1000 * at, a, b - 1) for (at, _), a, b in zip(take.stretches, rows, rows[1:], strict=False)
        ]
        columns = [
            ("RowIndex", "i4"),
            ("Label", "S8"),
            ("Unit", "S2"),
            *((one, "i8") for one in ("Exponent", "ADZero", "Tick", "ConversionFactor")),
        ]
        stream["InfoChannel"] = np.array(
            [(k, name, "V", -9, 0, 1000, 195) for k, name in enumerate(take.names)], columns
        )
        events = root.create_group("Data/Recording_0/EventStream/Stream_0")
        events["InfoEvent"] = np.array(
            [(line, f"STG {line}") for line in (1, 2, 3)], [("EventID", "i4"), ("Label", "S8")]
        )
        for line, own in take.lines.items():
            events[f"EventEntity_{line}"] = 1000 * own.T
    return path


def plexon(path, take):
    """Its clock ticks 40 times in a sample, and its blocks differ in length. An event has no duration."""
    when = {name.title(): getattr(take.date, name) for name in ("year", "month", "day", "hour", "minute", "second")}
    sizes = {"NumDSPChannels": 2, "NumEventChannels": 2, "NumSlowChannels": len(take.names), "SlowMaxMagnitudeMV": 39}
    sizes |= {"BitsPerSpikeSample": 1, "SpikeMaxMagnitudeMV": 1, "SpikePreAmpGain": 1}
    content = packed(plexonrawio.GlobalHeader, Version=106, ADFrequency=40 * RATE, **sizes, **when)
    content += b"".join(packed(plexonrawio.DspChannelHeader, Name=f"SPK0{k}", Channel=k, Gain=1) for k in (1, 2))
    content += b"".join(packed(plexonrawio.EventChannelHeader, Name=f"EVT0{k}", Channel=k) for k in (1, 2))
    for k, name in enumerate(take.names):
        content += packed(
            plexonrawio.SlowChannelHeader,
            Name=name.replace("CH", "FP"),
            Channel=k,
            ADFreq=RATE,
            Gain=200,
            PreampGain=1000,
        )
    blocks = [(at, 4, line, 0, b"") for line, at, _ in take.pulses] + [(at, 1, *unit, b"") for at, *unit in take.fired]
    for at, own in take.records():
        blocks += [
            (at + a, 5, k, 0, own[a:b, k].tobytes()) for a, b in ((0, 700), (700, RECORD)) for k in range(own.shape[1])
        ]
    for at, kind, channel, unit, samples in sorted(blocks):
        content += struct.pack("<2HI4H", kind, 0, 40 * at, channel, unit, bool(samples), len(samples) // 2) + samples
    (path := path.with_suffix(".plx")).write_bytes(content)
    return path


def neuro_explorer(path, take):
    starts, firsts = [at for at, _ in take.stretches], np.cumsum([0, *(len(own) for _, own in take.stretches[:-1])])
    wave = {"WFrequency": RATE, "ADtoMV": STEP / 1000, "NPointsWave": len(take.counts)}
    variables = [
        (5, name, len(starts), np.int32([starts, firsts]).tobytes() + own.tobytes(), wave)
        for name, own in zip(take.names, take.counts.T, strict=True)
    ]
    variables += [
        (2, f"Stim{line}", len(own), np.int32([own[:, 0], own.sum(1)]).tobytes(), {})
        for line, own in take.lines.items()
    ]
    for (electrode, unit), own in take.spikes.items():
        name = f"sig00{electrode}{'Uabc'[unit]}"
        variables += [
            (kind, name + ending, len(own), np.int32(own).tobytes(), {}) for kind, ending in ((0, ""), (3, "_wf"))
        ]
    content = packed(
        neuroexplorerrawio.GlobalHeader,
        signature="NEX1",
        version=104,
        freq=RATE,
        tend=take.ticks[-1],
        nvar=len(variables),
    ).ljust(544, b"\0")
    offsets = 544 + 208 * len(variables) + np.cumsum([0, *(len(one[3]) for one in variables)])
    for (kind, name, count, _, more), offset in zip(variables, offsets, strict=False):
        content += packed(neuroexplorerrawio.EntityHeader, type=kind, name=name, n=count, offset=offset, **more).ljust(
            208, b"\0"
        )
    (path := path.with_suffix(".nex")).write_bytes(content + b"".join(one[3] for one in variables))
    return path


def axon(path, take):
    """ABF 1, with a sweep for each record and the stimulator's codes on a channel of their own."""
    names, counts = [*take.names, "TRIG"], np.column_stack([take.counts, take.sampled_words]).astype("<i2")
    width, sweeps, rest = len(names), len(counts) // RECORD, 16 - len(names)
    about = {
        "fFileSignature": [b"ABF "],
        "fFileVersionNumber": [1.83],
        "nOperationMode": [5],
        "lActualAcqLength": [counts.size],
    }
    about |= {
        "lActualEpisodes": [sweeps],
        "lFileStartDate": [int(f"{take.date:%Y%m%d}")],
        "lFileStartTime": [3600 * take.date.hour],
    }
    about |= {"lSynchArrayPtr": [12], "lSynchArraySize": [sweeps], "lDataSectionPtr": [13], "nADCNumChannels": [width]}
    about |= {
        "fADCSampleInterval": [1e6 / RATE / width],
        "fSynchTimeUnit": [1e6 / RATE],
        "fADCRange": [1],
        "lADCResolution": [1],
    }
    about |= {
        "lNumSamplesPerEpisode": [RECORD * width],
        "nADCPtoLChannelMap": range(16),
        "nADCSamplingSeq": [*range(width), *[-1] * rest],
    }
    about |= {
        "sADCChannelName": [name.encode().ljust(10) for name in names + [""] * rest],
        "sADCUnits": [take.unit.encode().ljust(8)] * 16,
    }
    about |= {
        "fInstrumentScaleFactor": [1 / take.step] * (width - 1) + [1] * (rest + 1),
        "fSignalGain": [1] * 16,
        "fADCProgrammableGain": [1] * 16,
    }
    header = bytearray(13 * 512)
    for name, offset, kind in (one for one in axonrawio.headerDescriptionV1 if one[0] in about):
        struct.pack_into(f"<{kind}", header, offset, *about[name])
    header[12 * 512 : 12 * 512 + 8 * sweeps] = np.int32([(at, RECORD * width) for at, _ in take.records()]).tobytes()
    (path := path.with_suffix(".abf")).write_bytes(header + counts.tobytes())
    return path


def intan(path, take, stimulates=False):
    """An RHD file has the pulses on its digital inputs. In an RHS file they are currents of two phases, of 40 µA."""

    def fields(layout, **values):
        texts = {name: values.get(name, "").encode("utf-16-le") for name, kind in layout if kind == "QString"}
        return b"".join(
            struct.pack("<I", len(texts[name])) + texts[name]
            if name in texts
            else np.array(values.get(name, 0), kind).tobytes()
            for name, kind in layout
        )

    parts = ("base", "part1", "v11", "v13", "v20", "final")
    rhd = [one for part in parts for one in getattr(intanrawio, f"rhd_global_header_{part}")]
    layout, kind = (intanrawio.rhs_global_header, "rhs") if stimulates else (rhd, "rhd")
    channels = [(name, 0, k) for k, name in enumerate(take.names)]
    channels += [] if stimulates else [("A-AUX1", 1, 0), ("DIGITAL-IN-01", 4, 0), ("DIGITAL-IN-02", 4, 1)]
    content = fields(layout, major_version=3, sampling_rate=RATE, nb_signal_group=1, stim_step_size=1e-6)
    content += fields(intanrawio.rhd_signal_group_header, signal_group_enabled=1, channel_num=len(channels))
    for name, signal, order in channels:
        named = {"native_channel_name": name, "custom_channel_name": name, "native_order": order}
        content += fields(
            getattr(intanrawio, f"{kind}_signal_channel_header"), signal_type=signal, channel_enabled=1, **named
        )
    for (at, own), words in zip(take.records(128), take.sampled_words.reshape(-1, 128), strict=True):
        currents = [(words >> k & 1) * (40 + 256 * (np.arange(128) % 2)) for k in range(own.shape[1])]
        content += np.arange(at, at + 128, dtype="<i4").tobytes() + (own.T.astype(int) + 32768).astype("<u2").tobytes()
        content += np.array(currents, "<u2").tobytes() if stimulates else bytes(64) + words.astype("<u2").tobytes()
    (path := path.with_name(f"rec_{take.date:%y%m%d_%H%M%S}.{kind}")).write_bytes(content)
    return path


def spike_glx(path, take):
    """A file for each stretch, from a probe whose gain makes a step of 0.195 µV, and from a card of digital inputs."""
    (probe := path / "run_g0" / "run_g0_imec0").mkdir(parents=True)
    width, words = (
        len(take.names),
        iter(np.split(take.sampled_words, np.cumsum([len(own) for _, own in take.stretches]))),
    )
    for trigger, (start, own) in enumerate(take.stretches):
        imec = {
            "typeThis": "imec",
            "imSampRate": RATE,
            "snsApLfSy": f"0,{width},1",
            "imDatPrb_pn": "NP1000",
            "imAiRangeMax": 0.09984,
        }
        imec |= {"~imroTbl": f"(0,{width})" + "(0 0 0 500 1000 1)" * width}
        card = {
            "typeThis": "nidq",
            "niSampRate": RATE,
            "snsMnMaXaDw": "0,0,1,1",
            "niMNGain": 1,
            "niMAGain": 1,
            "niAiRangeMax": 5,
            "niXDChans1": "0:7",
        }
        devices = [(probe, "imec0.lf", imec, [*(f"LF{k}" for k in range(width)), "SY0"], np.pad(own, ((0, 0), (0, 1))))]
        devices.append((probe.parent, "nidq", card, ["XA0", "XD0"], np.column_stack([own[:, 0], next(words)])))
        for folder, device, about, names, counts in devices:
            counts.astype("<i2").tofile(file := folder / f"run_g0_t{trigger}.{device}.bin")
            about |= {
                "fileName": file.name,
                "nSavedChans": len(names),
                "firstSample": start,
                "fileCreateTime": take.date.isoformat(),
            }
            about["~snsChanMap"] = "(0)" + "".join(f"({name};{k}:{k})" for k, name in enumerate(names))
            file.with_suffix(".meta").write_text("".join(f"{key}={value}\n" for key, value in about.items()))
    return path


def tucker_davis(path, take):
    path.mkdir()
    zero, rows, samples = take.date.replace(tzinfo=UTC).timestamp(), [], b""
    for at, own in take.records(256):
        for channel, values in enumerate(own.T, 1):
            rows.append((266, 0x8101, b"LFP1", channel, 0, zero + at / RATE, len(samples), 0, RATE))
            samples += (values * STEP).astype("<f4").tobytes()
    for at, line in take.edges.tolist():
        name, buddy = (b"PC%d/" % line, b"\0" * 4) if line > 0 else (b"PC%d\\" % -line, b"PC%d/" % -line)
        rows.append((10, 0x101 + (line < 0), name, *struct.unpack("<2H", buddy), zero + at / RATE, 0x3FF << 52, 4, 0))
    rows += [(10, 0x8201, b"eNe1", electrode, unit, zero + at / RATE, 0, 0, RATE) for at, electrode, unit in take.fired]
    marks = [
        (10, 0x8801, bytes([kind]), 0, 0, zero + at / RATE, 0, 0, 0) for kind, at in ((1, 0), (2, take.ticks[-1] + 1))
    ]
    rows = [(0, 0, b"", 0, 0, 0, 0, 0, 0), marks[0], *sorted(rows, key=lambda row: row[5]), marks[1]]
    stores = [
        ("LFP1", 0x8101, len(take.names), 256),
        ("eNe1", 0x8201, 2, 0),
        ("PC1/", 0x101, 1, 0),
        ("PC2/", 0x101, 1, 0),
    ]
    notes = "[USERNOTEDELIMITER]" * 2
    for name, kind, channels, points in stores:
        about = {"StoreName": name, "HeadName": "x", "Enabled": 1, "CircType": 0, "NumChan": channels, "StrobeMode": 0}
        about |= {"TankEvType": kind, "NumPoints": points, "DataFormat": 0, "SampleFreq": RATE}
        notes += "".join(f"NAME={key};TYPE=T;VALUE={value};\n" for key, value in about.items()) + "[STOREHDRITEM]"
    notes = notes.removeprefix("[USERNOTEDELIMITER]" * 2) + "[USERNOTEDELIMITER]"
    for suffix, content in {
        "tsq": np.array(rows, tdt.tsq_dtype).tobytes(),
        "tev": samples,
        "Tbk": notes.encode(),
        "Tdx": b"",
    }.items():
        (path / f"tank_block.{suffix}").write_bytes(content)
    return path


def cheetah(path, take):
    """Neuralynx, whose clock counts microseconds from some earlier time."""
    path.mkdir()

    def save(name, channel, records):
        about = {
            "AcqEntName": name.partition(".")[0],
            "ADChannel": channel,
            "SamplingFrequency": RATE,
            "ADBitVolts": STEP * 1e-6,
        }
        about |= {
            "InputRange": 1000,
            "HardwareSubSystemType": "DigitalLynxSX",
            "TimeCreated": f"{take.date:%Y/%m/%d %H:%M:%S}",
        }
        about = about if channel is not None else {key: about[key] for key in ("AcqEntName", "TimeCreated")}
        header = "######## Neuralynx Data File Header\r\n" + "".join(
            f"-{key} {value}\r\n" for key, value in about.items()
        )
        (path / name).write_bytes(header.encode().ljust(1 << 14, b"\0") + b"".join(records))

    whole = {"sample_rate": RATE, "nb_valid": 512}
    for k, name in enumerate(take.names):
        save(
            f"{name}.ncs",
            k,
            (
                packed(neuralynx.NeuralynxRawIO._ncs_dtype, timestamp=10**9 + 1000 * at, samples=own[:, k], **whole)
                for at, own in take.records(512)
            ),
        )
    texts = (f"TTL Input on AcqSystem1_0 board 0 port 0 value (0x{word:04X})." for word in take.words)
    edges = zip(take.edges[:, 0].tolist(), take.words, texts, strict=True)
    save(
        "Events.nev",
        None,
        (
            packed(neuralynx.nev_dtype, timestamp=10**9 + 1000 * at, event_id=11, ttl_input=word, event_string=text)
            for at, word, text in edges
        ),
    )
    for electrode in {electrode for electrode, _ in take.spikes}:
        layout, own = neuralynx.get_nse_or_ntt_dtype(None, "ntt"), [one for one in take.fired if one[1] == electrode]
        save(
            f"TT{electrode}.ntt",
            " ".join(str(10 * electrode + k) for k in range(4)),
            (packed(layout, timestamp=10**9 + 1000 * at, unit_id=unit) for at, _, unit in own),
        )
    return path


def blackrock(path, take):
    when = {name: getattr(take.date, name) for name in ("year", "month", "day", "hour", "minute", "second")}
    about, width = {"ver_major": 2, "ver_minor": 3, "timestamp_resolution": 30_000} | when, len(take.names)
    content = packed(
        blackrockrawio.NSX_BASIC_HEADER_TYPES["2.3"],
        file_id="NEURALCD",
        bytes_in_headers=314 + 66 * width,
        period=30,
        channel_count=width,
        **about,
    )
    reach = {
        "min_digital_val": -10_000,
        "max_digital_val": 10_000,
        "min_analog_val": -1950,
        "max_analog_val": 1950,
        "units": "uV",
    }
    for k, name in enumerate(take.names, 1):
        content += packed(
            blackrockrawio.NSX_EXT_HEADER_TYPES["2.3"], type="CC", electrode_id=k, electrode_label=name, **reach
        )
    for at, own in take.stretches:
        content += struct.pack("<BII", 1, 30 * at, len(own)) + own.astype("<i2").tobytes()
    path.with_suffix(".ns2").write_bytes(content)
    clock = [take.date.year, take.date.month, 0, take.date.day, take.date.hour, 0, 0, 0]
    content = struct.pack("<8s2BH4I8H288sI", b"NEURALEV", 2, 3, 1, 400, 104, 30_000, 30_000, *clock, b"", 2)
    waves = blackrockrawio.NEV_EXT_HEADER_TYPES_BY_SPEC["2.3"][b"NEUEVWAV"]
    content += b"".join(
        packed(waves, packet_id="NEUEVWAV", electrode_id=k, bytes_per_waveform=2, spike_width=48) for k in (1, 2)
    )
    packets = [(at, 0, 1, word) for at, word in zip(take.edges[:, 0].tolist(), take.words.tolist(), strict=True)]
    for at, electrode, kind, word in sorted(packets + [(*one, 0) for one in take.fired]):
        content += struct.pack("<IH2BH", 30 * at, electrode, kind, 0, word).ljust(104, b"\0")
    path.with_suffix(".nev").write_bytes(content)
    return path.with_suffix(".ns2")


def spike_two(path, take):
    """Each line is a channel of levels, and each electrode one of marked waveforms."""

    def text(words):
        return bytes([len(words)]) + words.encode()

    scale = struct.pack("<2f6sh", 6553.6 * take.step, 0, text(take.unit), 1)
    channels = [
        (1, name, scale, [(at, at + RECORD - 1, RECORD, own[:, k].tobytes()) for at, own in take.records()])
        for k, name in enumerate(take.names)
    ]
    for line, own in take.lines.items():
        edges = np.sort(np.append(own[:, 0], own.sum(1)))
        channels.append((4, f"Stim {line}", b"\1\1", [(edges[0], edges[-1], len(edges), np.int32(edges).tobytes())]))
    for electrode in {electrode for electrode, _ in take.spikes}:
        own = np.int32([(at, unit, 0) for at, its, unit in take.fired if its == electrode])
        channels.append((6, f"nw-{electrode}", scale, [(own[0, 0], own[-1, 0], len(own), own.tobytes())]))
    content = bytearray(
        packed(spike2.headerDescription, system_id=6, us_per_time=1000, dtime_base=1e-6, channels=len(channels)).ljust(
            4096, b"\0"
        )
    )
    struct.pack_into("<5BH", content, 53, *take.date.timetuple()[5::-1])
    for number, (kind, title, more, blocks) in enumerate(channels):
        about = {"firstblock": len(content), "blocks": len(blocks), "l_chan_dvd": 1, "n_extra": 4 * (kind == 6)}
        header = packed(spike2.channelHeaderDesciption1, title=text(title), kind=kind, **about) + more
        content[512 + 140 * number : 512 + 140 * number + len(header)] = header
        for first, last, items, stored in blocks:
            content += struct.pack("<4i2h", 0, len(content) + 20 + len(stored), first, last, number, items) + stored
    (path := path.with_suffix(".smr")).write_bytes(content)
    return path


WRITERS = {
    "csv": table,
    "gzipped csv": lambda path, take: table(path, take, ".csv.gz"),
    "frame counter": lambda path, take: table(path, take, clock="Frame"),
    "xlsx": lambda path, take: table(path, take, ".xlsx"),
    "matlab": matlab,
    "hdf5": hdf5,
    "nwb": nwb,
    "edf": edf,
    "bdf": lambda path, take: edf(path, take, 3),
    "brainvision": brain_vision,
    "brainvision integers": lambda path, take: brain_vision(path, take, "binary_int16"),
    "open ephys": open_ephys,
    "open ephys 0.5": lambda path, take: open_ephys(path, take, old=True),
    "open ephys original": open_ephys_original,
    "mcs": multi_channel,
    "plexon": plexon,
    "nex": neuro_explorer,
    "abf": axon,
    "rhd": intan,
    "rhs": lambda path, take: intan(path, take, stimulates=True),
    "spikeglx": spike_glx,
    "tdt": tucker_davis,
    "neuralynx": cheetah,
    "blackrock": blackrock,
    "spike2": spike_two,
}


def saved(rig, takes, folder="days"):
    """Under names whose order is the reverse of theirs."""
    Path(folder).mkdir()
    return [WRITERS[rig](Path(folder, "zyxwvu"[k] * 3), take) for k, take in enumerate(takes)]
