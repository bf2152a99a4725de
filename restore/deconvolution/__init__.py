"""Undoing a convolution: blur and doubling, how they are measured and how they are removed."""
