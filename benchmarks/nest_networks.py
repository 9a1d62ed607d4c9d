"""Integrate-and-fire networks under paired pulses, simulated by NEST. They share no equation with the model."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from steer_pl.simulators.pairing import SITES, TESTED, pairing_schedule

WIRINGS = {"dense": (0.8, 0.2), "sparse": (0.2, 0.5)}  # the chance of a synapse, and its first size in mV
KINDS = ("stdp", "fixed", "excitability")
_GROUP, _INHIBITORY, _RECORDED = 40, 8, 17  # neurons in each group
_STEP, _SETTLING = 0.5, 60  # ms, and seconds
_CAPACITANCE, _THRESHOLD, _NOISE = 250.0, 15.0, 3.5  # pF, mV and mV


class Plasticity(NamedTuple):
    """A synapse of NEST's. Weights and the rates that add to them are in first sizes of an excitatory synapse."""

    model: str
    largest: float
    rates: dict[str, float]  # which are zero while the weights are tested
    constants: dict[str, float]
    signs: tuple[int, int]  # of the change of the weight, when pre fires before post and when it fires after


PLASTICITIES = {
    "stdp": Plasticity("stdp_synapse_hom", 6, {"lambda": 0.006}, {"alpha": 5.0}, (1, -1)),
    "triplet": Plasticity(
        "stdp_triplet_synapse",
        2.5,
        {"Aplus": 0.012, "Aplus_triplet": 0.006, "Aminus": 0.016, "Aminus_triplet": 0.008},
        {},
        (1, -1),
    ),
    "inhibitory": Plasticity("vogels_sprekeler_synapse", -12, {"eta": 0.03}, {"alpha": 0.3}, (-1, -1)),
}


class Network(NamedTuple):
    spikes: list[pd.DataFrame]  # of each session: time and unit
    events: list[pd.DataFrame]
    groups: np.ndarray  # of each recorded unit
    weights: np.ndarray  # (sessions, post, pre) in mV, as each session begins


def simulate(kind: str, wiring: str, seed: int, sessions: int = 40, seconds: float = 60) -> Network:
    """`kind` is one of `KINDS` or `PLASTICITIES`. All of one wiring and seed begin as the same network, and get the
    same pulses."""
    os.environ["PYNEST_QUIET"] = "1"
    import nest

    rng, (chance, size) = np.random.default_rng([seed, len(wiring)]), WIRINGS[wiring]
    nest.verbosity = nest.VerbosityLevel.ERROR
    nest.ResetKernel()
    nest.set(resolution=_STEP, rng_seed=seed + 1)
    count, membrane, synaptic = len(SITES) * _GROUP, rng.uniform(10, 20), rng.uniform(1, 3)
    group, excitatory = np.arange(count) // _GROUP, np.arange(count) % _GROUP >= _INHIBITORY
    # The currents that hold the membrane at 1 mV, and that make a postsynaptic potential peak there.
    steady = _CAPACITANCE / membrane
    per_millivolt = _CAPACITANCE / synaptic * (membrane / synaptic) ** (synaptic / (membrane - synaptic))
    bias = rng.normal(7.2, 0.6, count)
    cell = {"E_L": 0.0, "V_m": 0.0, "V_reset": 0.0, "V_th": _THRESHOLD, "C_m": _CAPACITANCE, "tau_m": membrane}
    neurons = nest.Create("iaf_psc_exp", count, cell | {"tau_syn_ex": synaptic, "tau_syn_in": 2 * synaptic})
    ids = np.array(neurons.tolist())
    noise = {"dt": 2.0, "std": _NOISE * _CAPACITANCE / np.sqrt(membrane)}
    nest.Connect(nest.Create("noise_generator", params=noise), neurons)

    wired = (rng.random((count, count)) < chance) & ~np.eye(count, dtype=bool)
    weights = wired * size * rng.uniform(0.7, 1.3, wired.shape) * np.where(excitatory, 1, -2.5)
    delays = np.round((rng.uniform(1, 3) + rng.uniform(0, 1.5, wired.shape)) / _STEP) * _STEP
    rule, unit = PLASTICITIES.get(kind, PLASTICITIES["stdp"]), size * per_millivolt
    learning = wired & (excitatory == (rule.largest > 0)) & excitatory[:, None]
    first = {"Wmax": rule.largest * unit, "weight": np.sign(rule.largest)}
    nest.SetDefaults(rule.model, first | dict.fromkeys(rule.rates, 0.0) | rule.constants)
    for model, chosen in ((rule.model, learning), ("static_synapse", wired & ~learning)):
        post, pre = np.nonzero(chosen)
        synapses = {"synapse_model": model, "weight": weights[chosen] * per_millivolt, "delay": delays[chosen]}
        nest.Connect(ids[pre], ids[post], "one_to_one", synapses)
    plastic = nest.GetConnections(synapse_model=rule.model)
    entries = tuple(np.array(plastic.get(end)) - ids[0] for end in ("target", "source"))

    schedule = pairing_schedule(sessions, seconds, rng)
    for index, site in enumerate(SITES):
        times = [own.time[own.site == site] + _SETTLING + k * seconds for k, own in enumerate(schedule)]
        pulses = nest.Create("spike_generator", params={"spike_times": np.round(2000 * np.concatenate(times)) / 2})
        reach = {"weight": rng.uniform(8, 14, (_GROUP, 1)) * per_millivolt, "delay": _STEP}
        nest.Connect(pulses, neurons[index * _GROUP : (index + 1) * _GROUP], syn_spec=reach)
    kept = np.sort(np.concatenate([g * _GROUP + rng.permutation(_GROUP)[:_RECORDED] for g in range(len(SITES))]))
    recorder, sensitivity = nest.Create("spike_recorder"), rng.uniform(0, 2, count)
    nest.Connect(neurons[kept.tolist()], recorder)

    neurons.I_e = bias * steady
    nest.Simulate(1000.0 * _SETTLING)
    spikes, truth, raised = [], [], np.zeros(count)
    for k, events in enumerate(schedule):
        weights[entries] = np.array(plastic.get("weight")) / per_millivolt
        truth.append(weights[np.ix_(kept, kept)])
        recorder.n_events = 0
        for share, learns in ((TESTED, False), (1 - TESTED, kind in PLASTICITIES)):
            if rule.model.endswith("_hom"):  # its rate is common to all synapses, and relative
                nest.SetDefaults(rule.model, {name: rate * learns for name, rate in rule.rates.items()})
            else:
                plastic.set({name: rate * unit * learns for name, rate in rule.rates.items()})
            nest.Simulate(round(1000 * seconds * share))
        fired = recorder.get("events")
        time = np.array(fired["times"]) / 1000 - _SETTLING - k * seconds - _STEP / 2000
        spikes.append(pd.DataFrame({"time": time, "unit": np.searchsorted(ids[kept], fired["senders"])}))
        if kind == "excitability":  # pulses raise the excitability of the neurons that they reach
            doses = events.site.value_counts().reindex(SITES).to_numpy() / seconds
            raised = 0.8 * raised + 0.5 * sensitivity * (doses - doses.min())[group]
            neurons.I_e = (bias + raised) * steady
    return Network(spikes, schedule, np.array(SITES)[group[kept]], np.array(truth))


def save(network: Network, folder: Path) -> None:
    """As a lab would: a manifest, and CSV files of spikes and pulses. The truth lies beside them."""
    folder.mkdir(parents=True, exist_ok=True)
    rows = []
    for session, (spikes, events) in enumerate(zip(network.spikes, network.events, strict=True), 1):
        rows.append({"session": session, "file": f"spikes_{session}.csv", "events": f"pulses_{session}.csv"})
        spikes.sort_values("time").to_csv(folder / rows[-1]["file"], index=False, float_format="%.5f")
        events.to_csv(folder / rows[-1]["events"], index=False, float_format="%.5f")
    np.savez(folder / "truth.npz", groups=network.groups, weights=network.weights)
    pd.DataFrame(rows).assign(simulated=True).to_csv(folder / "manifest.csv", index=False)
