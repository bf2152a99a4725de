"""Relative orientation: the right camera in the frame of the left, from tie points."""
