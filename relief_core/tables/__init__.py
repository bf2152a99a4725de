"""Tables of points, poses and jobs, read as people and spreadsheets save them."""
