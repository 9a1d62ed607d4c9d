"""Traces: field potentials, calcium and counts, through the filter of `kernels.filtering`."""
