"""Intervals: a log-linear model of the error's size, calibrated on held-out observations.

The half-width is `scale * quantile * exp(features . coefficients)`. The features say how far an entry is from
readings, how rough the readings near it are, and what level and what sensor it belongs to. The quantile is that
of the held-out errors over their predicted size.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import dask.array as da
import numpy as np
import scipy.ndimage
import scipy.optimize

from glskf_dist.config import Spread
from glskf_dist.errors import InputError
from glskf_dist.kernels.axis import Axis
from glskf_dist.linalg.arrays import along
from glskf_dist.model.problem import Units

REACH = 24  # no feature looks further along a mode
RADII = (2, 10)
COVERAGES = np.append(np.linspace(0, 0.99, 100), [0.995, 0.999, 1.0])
LEVEL_KNOTS = (0.0, 0.03, 0.15, 0.5, 0.85, 0.97, 1.0)
# Limits on the first coefficients: whatever the held-out errors say, intervals widen away from readings.
LIMITS = [(None, None), (0.1, None), (0.0, None), (0.0, None)]
FEATURES_BESIDE_LEVELS = 8
MOST_ERRORS = 60_000


def _features(
    filled: np.ndarray, observed: np.ndarray, offset: np.ndarray, smooth: Sequence[int], levels: Sequence[float]
) -> Iterator[np.ndarray]:
    """`filled` is standardised. `offset` is the log of each entry's usual residual, and broadcasts."""
    filled, seen = filled.astype(np.float32), observed.astype(np.float32)
    usual = np.exp(offset).astype(np.float32)

    def nearby(values: np.ndarray, radius: int) -> np.ndarray:
        sizes = [2 * radius + 1 if axis in smooth else 1 for axis in range(filled.ndim)]
        return np.maximum(scipy.ndimage.uniform_filter(values, sizes, mode="constant"), 0)

    distance, slope = np.full(filled.shape, REACH, dtype=np.float32), np.zeros_like(filled)
    for axis in smooth:
        index = along(np.arange(filled.shape[axis], dtype=np.float32), axis, filled.ndim)
        behind = np.maximum.accumulate(np.where(observed, index, -np.inf), axis=axis)
        ahead = np.flip(np.minimum.accumulate(np.flip(np.where(observed, index, np.inf), axis), axis=axis), axis)
        distance = np.minimum(distance, np.minimum(index - behind, ahead - index))
        steps = np.abs(np.diff(filled, axis=axis))
        for side in ((1, 0), (0, 1)):
            slope += np.pad(steps, [side if other == axis else (0, 0) for other in range(filled.ndim)])
    slope /= 2 * max(len(smooth), 1) * usual

    yield np.ones_like(filled)
    yield np.log(np.maximum(distance, 1))
    densities = [nearby(seen, radius) for radius in RADII]
    for density in densities:
        yield -np.log(density + 0.05)
    for radius, density in zip(RADII, densities, strict=True):
        # Far from any reading this falls back to the usual roughness.
        yield np.log((nearby(slope * seen, radius) + 0.025) / (density + 0.05) + 0.05)
    yield np.log(nearby(slope, 1) + 0.2)
    yield np.broadcast_to(offset.astype(np.float32), filled.shape)
    for hat in np.eye(len(levels)):
        yield np.interp(filled, levels, hat)


def _offset(offsets: dict[int, np.ndarray], ndim: int) -> np.ndarray:
    return sum((along(np.asarray(values), axis, ndim) for axis, values in offsets.items()), np.zeros((1,) * ndim))


def calibrate(
    values: np.ndarray,
    trials: Sequence[tuple[np.ndarray, np.ndarray]],
    offsets: dict[int, np.ndarray],
    smooth: Sequence[int],
    axes: Sequence[Axis],
    units: Units,
) -> Spread:
    """Fit the width to `trials`: pairs of a held-out mask and the estimate made without it, like `values` a stack."""
    observed = ~np.isnan(values)
    levels = np.quantile(values[observed], LEVEL_KNOTS) if observed.any() else np.zeros(len(LEVEL_KNOTS))
    levels = levels + 1e-6 * (np.arange(len(levels)) - len(levels) // 2)
    offset, stacked = _offset(offsets, len(axes))[None], [axis + 1 for axis in smooth]
    blocks, misses = [], []
    for held, estimate in trials:
        training = observed & ~held
        features = _features(np.where(training, values, estimate), training, offset, stacked, list(levels))
        blocks.append(np.column_stack([feature[held] for feature in features]))
        misses.append(np.abs(estimate - values)[held])
    design, errors = np.concatenate(blocks).astype(float), np.concatenate(misses).astype(float)
    coefficients = np.zeros(design.shape[1])
    coefficients[1] = LIMITS[1][0]
    if len(errors) >= 10:
        stride = len(errors) // MOST_ERRORS + 1
        coefficients = _fit_log_scale(design[::stride], errors[::stride] + 1e-7)
        ratios = errors / np.exp(design @ coefficients)
        # The rank that gives a new error the stated coverage, however few were held out.
        quantiles = np.quantile(ratios, np.minimum(COVERAGES * (1 + 1 / len(ratios)), 1.0))
    else:
        quantiles = -np.log1p(-np.minimum(COVERAGES, 0.9999)) * np.nanstd(np.append(values, 0.0))
    return Spread(
        modes=tuple(axes[axis].name for axis in smooth),
        centre=units.mean,
        scale=units.scale,
        levels=tuple(map(float, levels)),
        coefficients=tuple(map(float, coefficients)),
        quantiles=tuple(map(float, quantiles)),
    )


def _fit_log_scale(design: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Maximum likelihood for Laplace errors, with a ridge that keeps a small sample from wild slopes."""
    centre, ridge = design.mean(axis=0), np.full(design.shape[1], 5 / len(errors) + 1e-4)
    centre[0] = ridge[0] = 0.0
    design, typical = design - centre, errors.mean()

    def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        log_scale = design @ coefficients
        ratios = errors / typical * np.exp(-np.maximum(log_scale, -50))
        gradient = design.T @ (1 - ratios) / len(errors) + 2 * ridge * coefficients
        return float(np.mean(log_scale + ratios) + ridge @ coefficients**2), gradient

    bounds = LIMITS + [(None, None)] * (design.shape[1] - len(LIMITS))
    start, options = np.zeros(design.shape[1]), {"ftol": 1e-12, "gtol": 1e-7}
    coefficients = scipy.optimize.minimize(loss, start, jac=True, bounds=bounds, method="L-BFGS-B", options=options).x
    coefficients[0] += np.log(typical) - centre @ coefficients
    return coefficients


def check_spread(spread: Spread, axes: Sequence[Axis]) -> None:
    sizes = {axis.name: axis.size for axis in axes}
    fits = (
        all(name in sizes for name in spread.modes)
        and all(sizes.get(name) == len(values) for name, values in spread.offsets.items())
        and len(spread.coefficients) == FEATURES_BESIDE_LEVELS + len(spread.levels)
        and len(spread.quantiles) == len(COVERAGES)
    )
    if not fits:
        raise InputError("model.spread was calibrated on data with other modes; remove it, or choose the model anew")


def _block_size(
    filled: np.ndarray, observed: np.ndarray, offset: np.ndarray, smooth: list[int], spread: Spread
) -> np.ndarray:
    features = _features((filled - spread.centre) / spread.scale, observed, offset, smooth, spread.levels)
    return np.exp(sum(weight * feature for weight, feature in zip(spread.coefficients, features, strict=True)))


def half_width(values: da.Array, estimate: da.Array, spread: Spread, axes: Sequence[Axis], coverage: float) -> da.Array:
    """Half the width of the interval at each entry, in the data's units."""
    names = [axis.name for axis in axes]
    smooth = [names.index(name) for name in spread.modes]
    # A chunk must be at least as long as the overlap, and an uncut mode needs none.
    chunks = {axis: max(2 * REACH, *estimate.chunks[axis]) for axis in smooth}
    estimate = estimate.rechunk(chunks)
    values = values.rechunk(estimate.chunks)
    offset = _offset({names.index(name): np.array(row) for name, row in spread.offsets.items()}, len(axes))
    size = da.map_overlap(
        partial(_block_size, smooth=smooth, spread=spread),
        da.where(da.isnan(values), estimate, values),
        ~da.isnan(values),
        da.broadcast_to(offset.astype(np.float32), values.shape).rechunk(values.chunks),
        depth={axis: REACH if axis in smooth and values.numblocks[axis] > 1 else 0 for axis in range(len(axes))},
        boundary="none",
        meta=np.empty((0,) * len(axes)),
    )
    return size * (spread.scale * float(np.interp(coverage, COVERAGES, spread.quantiles)))
