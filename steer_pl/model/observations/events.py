"""Sparse events of any size, such as deconvolved calcium: as counts, but each channel has a unit of its own."""

from steer_pl.model.observations.counts import Counts


class Events(Counts):
    name = "events"
