"""Absolute orientation: scale and georeferencing, from control, GPS or given poses."""
