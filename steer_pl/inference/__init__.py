"""How the model is estimated. Private."""
