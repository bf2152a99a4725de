"""Ours beside a peer, in one run. Start each with `python -m benchmarks.NAME`."""
