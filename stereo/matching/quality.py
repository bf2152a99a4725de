"""What `--quality` sets. The same settings serve all scenes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Quality:
    whole_range: int
    """A level is searched over the scene's whole range if that has no more pixels than this."""
    slack: int
    """Pixels that a band reaches beyond the coarser level's answers."""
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
    "fast": Quality(whole_range=48, slack=3, doubt=16, sure=0.7, radius=2, directions=0, rounds=1),
    "balanced": Quality(
        whole_range=128, slack=4, doubt=48, sure=0.75, radius=2, directions=1, rounds=2
    ),
    "best": Quality(
        whole_range=320, slack=8, doubt=128, sure=0.9, radius=3, directions=2, rounds=3
    ),
}
