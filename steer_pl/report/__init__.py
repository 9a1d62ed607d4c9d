"""Plots and pages. Private."""
