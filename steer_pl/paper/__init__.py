"""The published architectures and their baselines, which Adam trains on H-step rollouts. Private."""
