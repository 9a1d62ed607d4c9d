"""Evoked amplitudes: a number for each stimulus and channel. With no time course, nothing shows of the connections."""

from steer_pl.model.observations.link import Link


class Amplitudes(Link):
    name = "amplitudes"
    remembers = False
