"""Single points of the left image, found in the right one and triangulated."""
