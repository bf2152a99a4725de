"""What a stage is, how it is named, and how chains of them run in tiles."""
