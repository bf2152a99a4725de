"""What `--quality` sets. The same settings serve all scenes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Quality:
    budget: float
    """A level is searched over the whole range if its pixels times disparities come to no more."""
    slack: int
    """Pixels that a range reaches beyond the coarser level's answers."""
    doubt: int
    """Further pixels where the coarser level found little."""
    sure: float
    """The share of a block's surroundings that it must have found, to leave no doubt."""
    full_size: bool
    """Whether the search goes on to full size, or stops at half."""
    both_ways: bool
    """Whether the right image has a search of its own, or its disparities from the left's costs."""
    rounds: int
    """Of least-squares refinement."""


QUALITIES = {
    "fast": Quality(0, slack=3, doubt=8, sure=0.7, full_size=False, both_ways=False, rounds=1),
    "balanced": Quality(
        2e7, slack=3, doubt=16, sure=0.7, full_size=True, both_ways=False, rounds=2
    ),
    "best": Quality(3e7, slack=6, doubt=32, sure=0.8, full_size=True, both_ways=True, rounds=3),
}
