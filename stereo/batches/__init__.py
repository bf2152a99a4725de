"""Many jobs from one file, on this machine or a cluster, in a folder that can be resumed."""
