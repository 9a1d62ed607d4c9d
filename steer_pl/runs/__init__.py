"""The fitted model, its scores and the run directory. No Lightning. Private."""
