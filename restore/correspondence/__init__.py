"""Tie points: features, correlation and least-squares matching."""
