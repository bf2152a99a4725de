"""Sequences of frames: finding their files, and pairing them across cameras."""
