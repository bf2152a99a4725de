"""The errors that are the user's to correct, and help with wording them."""

from collections.abc import Iterable
from difflib import get_close_matches


class ReliefError(Exception):
    """A job that cannot be done. The message names the file, the cause and the remedy."""


class UsageError(ReliefError):
    """A wrong call: an unknown name, or a value of the wrong form or out of range."""


class HeldOpenError(ReliefError):
    """A file that may not be replaced, as on Windows while another program has it open."""


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name most like `word`, or else lists them all."""
    names = list(known)
    close = get_close_matches(word.lower(), names, n=1, cutoff=0.6)
    return f'Did you mean "{close[0]}"?' if close else f"Choose from: {', '.join(names)}."
