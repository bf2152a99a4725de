"""What fixes cameras in the world: tie points, ground control, GPS tags and map frames."""
