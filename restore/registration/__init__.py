"""Finding the transform that lays one image on another, and applying it."""
