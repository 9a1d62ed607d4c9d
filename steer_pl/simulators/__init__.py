"""Circuits whose truth is known. Their constants are the project's own; docs/benchmarks.md lists them."""
