"""Bias compensation of RPC models."""
