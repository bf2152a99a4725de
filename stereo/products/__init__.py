"""The files that `reconstruct` writes."""
