"""Depth maps from the frames of a calibrated rig."""
