"""Spike times, through the point process of `model.point_process`."""
