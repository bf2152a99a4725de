"""A block of many images: tie points across them, a start, and one bundle adjustment."""
