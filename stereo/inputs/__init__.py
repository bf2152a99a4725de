"""The part of each image that is worked on, and its stages."""
