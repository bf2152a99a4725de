"""Camera models: lenses, poses, frame and RPC cameras, rigs and pairs."""
