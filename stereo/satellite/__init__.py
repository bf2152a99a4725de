"""What a satellite pair needs before it can go the way of any other."""
