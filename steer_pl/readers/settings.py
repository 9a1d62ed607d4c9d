"""What a file may leave open."""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeGuard

from steer_pl.errors import SteerError
from steer_pl.readers.tables import Dialect
from steer_pl.readers.text import TABLE_SUFFIXES

AXES = ("sessions", "trials", "time", "channels")


def names_a_table(events: str | list[str] | None) -> TypeGuard[str]:
    """Whether `Reading.events` is the path of a table, and not a name within a file."""
    return isinstance(events, str) and events.lower().endswith(TABLE_SUFFIXES)


@dataclass(frozen=True)
class Reading:
    """How to read recordings. Null means: find it in the file.

    Args:
        activity: The variable or stream that holds the activity, such as data/1/lfp. * matches several.
        stimulus: The variable, the channels or the events that hold the stimulus. * matches several.
        channels: The channels to keep. * matches several.
        axes: The array's axes in order, from sessions, trials, time and channels: channels,time.
        signal: Which to read from a file that has both. Null: the continuous one.
        session_samples: Cut one long recording into sessions of this many samples.
        sample_rate: In Hz, if the file does not say.
        band: Filter to this low and high frequency in Hz. A low of 0 gives a low-pass.
        notch: Remove this frequency in Hz, such as the mains', and its harmonics.
        resample: Resample to this rate in Hz.
        bin_seconds: Count spikes in bins this wide, and model the counts. Null: model the spike times themselves.
        spike_clock: Ticks per second of spike times; 1 if they are in seconds. Null: seconds, if that is plausible.
        trial_period: Seconds from the start of a trial to that of the next, in one long recording.
        trial_length: Seconds of each trial that were recorded. Null: the whole period.
        state: Keep only the rows of a manifest that have this state.
        protocol: A table with a row per session and a column per feature.
        separator: Between the cells of a table: a character, tab or space.
        decimal: The decimal mark of a table.
        encoding: Of a table that is neither Unicode nor Windows-1252.
        day_first: Whether 01/02/2024 is the first of February.
        events: A table of pulses for a single file, or the lines, labels or tables within the files. []: none.
        blank_seconds: How long the artefact after each event lasts.
        sheet: Of a workbook that has several.
        unit_map: A tracker's file, or a table of session, unit and name, that matches cells across sessions.
        sorted_together: Whether a cell has the same number in every session.
        pool_by_electrode: Merge the units of each electrode, which is the same in every session.
        unit_ids: The column or variable that says which cell is which. []: none does.
        good_units: Keep only the units that are labelled good.
        neuropil: The share of suite2p's neuropil signal that is subtracted.
        led: Which of a photometry table's alternating LEDs gives the signal.
        file_dates: Time sessions by the dates in their files and names, where a manifest does not.
        earlier_rules: Read as the releases of formats 1 and 2 did. It is set for the runs that they stored.
    """

    activity: str | None = None
    stimulus: str | list[str] | None = None
    channels: str | list[str] | None = None
    axes: str | None = None
    signal: Literal["continuous", "spikes"] | None = None
    session_samples: int | None = None
    sample_rate: float | None = None
    band: list[float] | None = None
    notch: float | None = None
    resample: float | None = None
    bin_seconds: float | None = None
    spike_clock: float | None = None
    trial_period: float | None = None
    trial_length: float | None = None
    state: str | None = None
    protocol: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    day_first: bool | None = None
    events: str | list[str] | None = None
    blank_seconds: float | None = None
    sheet: str | None = None
    unit_map: str | None = None
    file_dates: bool = True
    sorted_together: bool = False
    pool_by_electrode: bool = False
    unit_ids: str | list[str] | None = None
    good_units: bool = False
    neuropil: float = 0.7
    led: str | int | None = None
    earlier_rules: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            is_size = isinstance(value, int | float) and not isinstance(value, bool) and name not in ("neuropil", "led")
            if is_size and not 0 < value < math.inf:
                raise SteerError(f"data.read.{name} is {value}. Give a number above 0.")
        if not 0 <= self.neuropil <= 1:
            raise SteerError(f"data.read.neuropil is {self.neuropil}. Give a share from 0 to 1.")
        if self.band is not None and not (len(self.band) == 2 and 0 <= self.band[0] < self.band[1]):
            raise SteerError(f"data.read.band is {self.band}. Give a low and a higher frequency, such as [2,50].")
        if self.trial_length and not self.trial_length <= (self.trial_period or 0):
            raise SteerError("data.read.trial_length needs a data.read.trial_period that is at least as long.")
        axes = self.axis_names
        if axes and ("time" not in axes or len(set(axes) & set(AXES)) < len(axes)):
            raise SteerError(
                f"data.read.axes is {self.axes!r}. Name each axis once, time among them, from {', '.join(AXES)}."
            )

    @property
    def changes_nothing(self) -> bool:
        """The config of a format 1 run gives what were then the defaults."""
        own = replace(self, events=self.events or None, file_dates=True, sorted_together=False, earlier_rules=False)
        return own in (Reading(), Reading(bin_seconds=0.05, spike_clock=1))

    def ask(self, question: str) -> None:
        """Refuse what is in doubt, unless a stored run has already read it."""
        if not self.earlier_rules:
            raise SteerError(question)

    @property
    def axis_names(self) -> list[str]:
        return (self.axes or "").lower().replace(",", " ").split()

    @property
    def dialect(self) -> Dialect:
        return Dialect(self.separator, self.decimal, self.encoding, self.day_first)
