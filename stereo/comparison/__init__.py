"""A DEM against a reference: their difference, its statistics, and the shift between them."""
