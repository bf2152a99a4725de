"""From many images to one surface: choose pairs, match each, fuse them, and make the mosaic."""
