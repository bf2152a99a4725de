"""What is left out of a pair: the user's masks, and whatever is fixed to the image."""
