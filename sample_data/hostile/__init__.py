"""Rendered pairs with what misleads a matcher: marks on the image, patterns, sky and shadows."""
