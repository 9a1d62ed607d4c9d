"""What stands between the network and the recording, and each session's Gaussian factor on its weights.

A kind of trace is a `Link`: one small class in a file of its own, listed here and in `ModelSettings.observation`.
Spike times have a likelihood of another form, in `spike_factor`. `inference.observation` is the interface to both.
"""

from steer_pl.model.observations.amplitudes import Amplitudes
from steer_pl.model.observations.calcium import Calcium
from steer_pl.model.observations.counts import Counts
from steer_pl.model.observations.events import Events
from steer_pl.model.observations.link import Link

LINKS: dict[str, Link] = {link.name: link for link in (Link(), Calcium(), Counts(), Events(), Amplitudes())}
