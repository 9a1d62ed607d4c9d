"""Whole jobs on a run directory: a fit, an update, the controls, the report and a sweep. Private."""
