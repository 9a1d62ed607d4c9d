"""The fused loops, each beside its plain PyTorch twin. Private."""
