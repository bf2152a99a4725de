"""Dense matching of a rectified pair: coarse to fine, in tiles, with a sigma for each pixel."""
