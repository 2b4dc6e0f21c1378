"""Dry spells, for a variable that is mostly zero, as rain is.

A fill is a mean over dry and wet outcomes, so it is nearly always a little wet. The lowest fills are therefore set to
zero, and the others are raised to keep the total. All heights here are standardised, and counted from the floor.
"""

from typing import NamedTuple

import numpy as np

RAMP = 0.4  # of the cut: the heights over which a fill goes from dry to wet, so that rounding cannot make it jump
MAX_COST = (
    0.06  # of the squared error. Where the fills cannot tell dry from wet, as with small counts, a cut costs more.
)
CANDIDATES = 8
MIN_EXAMPLES = 100


class Drying(NamedTuple):
    """Heights below the `cut` become zero, and those above it rise by `rise`. A cut of zero changes nothing."""

    cut: float | np.ndarray = 0.0
    rise: float | np.ndarray = 0.0

    def wetness(self, heights: np.ndarray) -> np.ndarray:
        return np.clip((heights - self.cut) / np.maximum(RAMP * self.cut, 1e-12), 0, 1)

    def apply(self, heights: np.ndarray) -> np.ndarray:
        return self.wetness(heights) * (heights + self.rise)


def find_drying(heights: np.ndarray, truth: np.ndarray, amplitude: np.ndarray, dry_share: float) -> Drying:
    """The highest cut that the held-out `truth` can afford, up to the one that leaves `dry_share` of the fills dry."""
    if len(heights) < MIN_EXAMPLES:
        return Drying()

    def loss(found: np.ndarray) -> float:
        return float(np.sum((amplitude * (found - truth)) ** 2))

    for cut in np.quantile(heights, np.linspace(dry_share, 0, CANDIDATES, endpoint=False)):
        wetness = Drying(cut).wetness(heights)
        if cut > 0 and wetness.any():
            drying = Drying(float(cut), float(amplitude @ ((1 - wetness) * heights) / (amplitude @ wetness)))
            if loss(drying.apply(heights)) <= (1 + MAX_COST) * loss(heights):
                return drying
    return Drying()
