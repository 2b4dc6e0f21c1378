"""Readings to hide, in shapes like those of the real gaps: a long outage is far harder to fill than a lost reading."""

import numpy as np
import xarray as xr

from glskf_dist.report import text
from glskf_dist.report.view import View

SHARE = 0.1
CLUMPED = 0.5  # the correlation of neighbouring pixels' gaps, above which they form patches
ROUNDS = 4


def _run_lengths(gaps: np.ndarray, axis: int) -> np.ndarray:
    """At each gap, the length of its run along `axis`."""
    gaps = np.moveaxis(gaps, axis, -1)
    runs = (np.diff(gaps, prepend=False) & gaps).cumsum().reshape(gaps.shape) * gaps
    return np.moveaxis(np.bincount(runs.ravel())[runs], -1, axis)


def _draw(cells: np.ndarray, observed: np.ndarray, count: float, rng: np.random.Generator) -> np.ndarray:
    """The readings of whole cells, drawn at random until there are about `count`. Cell 0 is never drawn."""
    sizes = np.bincount(cells[observed], minlength=cells.max() + 1)
    order = 1 + rng.permutation(len(sizes) - 1)
    order = order[sizes[order] <= 2 * count]
    return np.isin(cells, order[: np.searchsorted(sizes[order].cumsum(), count) + 1]) & observed


def _moved_gaps(observed: np.ndarray, gaps: np.ndarray, day: int, rng: np.random.Generator) -> np.ndarray:
    """Gaps that begin together move together, so a blackout stays one; and by whole days, so a lost day does."""
    steps = gaps.shape[1]
    starts = np.diff(gaps, axis=1, prepend=False) & gaps
    cells = np.maximum.accumulate(starts * np.arange(1, steps + 1), axis=1) * gaps
    day = day if steps >= 2 * day else 1
    hidden, wanted = np.zeros_like(observed), SHARE * observed.sum()
    for shift in day * (1 + rng.permutation(steps // day - 1)[:ROUNDS]):
        if (left := wanted - hidden.sum()) > 0:
            hidden |= _draw(np.roll(cells, shift, axis=1), observed & ~hidden, left, rng)
    return hidden


def _patch_side(gaps: np.ndarray, observed: np.ndarray) -> int:
    """How thick a gap is at the median missing pixel, if gaps are clumped; else 1."""
    pairs = (gaps | observed)[:, 1:] & (gaps | observed)[:, :-1]
    left, right = gaps[:, :-1][pairs], gaps[:, 1:][pairs]
    if not pairs.any() or not left.std() or not right.std() or np.corrcoef(left, right)[0, 1] < CLUMPED:
        return 1
    thickness = np.minimum(_run_lengths(gaps, 0), _run_lengths(gaps, 1))[gaps]
    return int(np.clip(np.median(thickness), 2, max(2, min(gaps.shape[:2]) // 6)))


def choose(view: View, part: xr.Dataset) -> tuple[np.ndarray, str]:
    """A mask in the shape of `part`, whose dimensions are in the view's order, and the words for it."""
    rng, observed = np.random.default_rng(0), part["observed"].values
    gaps = ~observed & part["filled"].notnull().values
    row, column, *rest = np.ix_(*map(np.arange, observed.shape))
    if not view.pictures:
        rows = np.prod(observed.shape[: len(view.across)])
        hidden = _moved_gaps(observed.reshape(rows, -1), gaps.reshape(rows, -1), view.steps_a_day, rng)
        if hidden.sum() >= SHARE * observed.sum() / 10:
            return hidden.reshape(observed.shape), "by laying copies of its real gaps over other times"
        side, words = 1, "one by one at random"
    else:
        side = _patch_side(gaps, observed)
        words = f"in squares of {side} {text.TIMES} {side}, since the real gaps form patches"
        words = words if side > 1 else "scattered at random"
        if view.colour and (gaps == gaps[..., :1]).all():
            rest[-1], words = 0 * rest[-1], f"as whole pixels, {words}"
    cells = 1 + np.ravel_multi_index((row // side, column // side, *rest), observed.shape)
    return _draw(cells, observed, SHARE * observed.sum(), rng), words
