"""Orients a pair from its own images, and puts it on the map."""
