"""Recordings, protocols, and the windows that models train on. Private."""
