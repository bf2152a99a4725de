"""What `--quality` sets. The same settings serve all scenes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Quality:
    budget: float
    """A level is searched over the whole range if its pixels times disparities come to no more."""
    margin: int
    """Pixels that the whole range reaches, at least, beyond all that the coarser level found."""
    slack: int
    """Pixels that a range reaches beyond the coarser level's answers."""
    doubt: int
    """Further pixels where the coarser level found little."""
    sure: float
    """The share of a block's surroundings that it must have found, to leave no doubt."""
    radius: int
    """Of the window over which costs are averaged."""
    directions: int
    """Of a large pair's search at full size: both, left to right only, or none.

    What is left out is taken from the search at half size.
    """
    rounds: int
    """Of least-squares refinement."""


QUALITIES = {
    "fast": Quality(4e7, margin=16, slack=3, doubt=16, sure=0.7, radius=2, directions=0, rounds=1),
    "balanced": Quality(
        1.3e8, margin=32, slack=4, doubt=48, sure=0.75, radius=2, directions=1, rounds=2
    ),
    "best": Quality(8e8, margin=64, slack=8, doubt=128, sure=0.9, radius=2, directions=2, rounds=3),
}
