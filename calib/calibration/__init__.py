"""From views of a target to a rig. `calib.pipeline` and `solving` give the order of the steps."""
