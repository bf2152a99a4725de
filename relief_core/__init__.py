"""What every package shares: errors, progress, tiles, atomic output and the file readers."""

from relief_core.errors import ReliefError, UsageError
from relief_core.progress import Notice

__all__ = ["Notice", "ReliefError", "UsageError"]
