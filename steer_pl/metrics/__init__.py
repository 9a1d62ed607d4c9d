"""Scores and their floors. Private."""
