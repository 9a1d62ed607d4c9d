"""Recordings, their readers, and the windows that models train on. Private."""
