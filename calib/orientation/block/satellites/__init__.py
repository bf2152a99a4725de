"""A block of satellite images: bias compensation of all their RPC models together."""
