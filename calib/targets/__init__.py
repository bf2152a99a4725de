"""Calibration targets: how they are described, found in photographs, and printed."""
