"""The model, which knows nothing of Lightning, files or W&B. Private."""
