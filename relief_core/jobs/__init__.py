"""The one way to run jobs: each in a supervised process, on this machine or on Dask."""
