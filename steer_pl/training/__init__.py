"""The LightningModules, their Trainer and its config, and tracking. Private."""
