"""Images and other rasters: reading them a window at a time, their EXIF, and writing them."""
