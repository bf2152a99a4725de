"""Interpolation and warping."""
