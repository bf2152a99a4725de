"""Resamples a pair so that its epipolar lines become rows."""
