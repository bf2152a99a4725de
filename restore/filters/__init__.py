"""The arithmetic behind the stages: plain functions from arrays to arrays."""
