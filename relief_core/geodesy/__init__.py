"""Coordinate reference systems and units of length."""
