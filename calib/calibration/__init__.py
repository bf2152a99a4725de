"""From views of a target to a rig. `run.calibrate` reads as the order of the steps."""
