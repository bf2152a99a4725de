"""The bundle adjustment that calibration and orientation share.

Describe the unknowns with `problem.Problem`, and pass it to `solve.adjust`.
"""
