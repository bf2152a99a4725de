"""The reports of a calibration and of a block."""
