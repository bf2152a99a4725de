"""From disparities to points with their error, and from those to a DEM and a mesh."""
