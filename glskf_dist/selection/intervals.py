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
from glskf_dist.engine.runner import Runner
from glskf_dist.errors import InputError
from glskf_dist.kernels.axis import Axis
from glskf_dist.linalg.arrays import along
from glskf_dist.model.problem import Units
from glskf_dist.selection.modes import Structure

REACH = 24  # no feature looks further along a mode
RADII = (2, 10)
COVERAGES = np.append(np.linspace(0, 0.99, 100), [0.995, 0.999, 1.0])
LEVEL_KNOTS = (0.0, 0.03, 0.15, 0.5, 0.85, 0.97, 1.0)
# Limits on the first coefficients: whatever the held-out errors say, intervals widen away from readings.
LIMITS = [(None, None), (0.1, None), (0.0, None), (0.0, None), (0.0, None)]
FEATURES_BESIDE_LEVELS = 9
MOST_ERRORS = 60_000
MANY_SENSORS = 256


def _features(
    filled: np.ndarray,
    observed: np.ndarray,
    company: np.ndarray,
    offset: np.ndarray,
    smooth: Sequence[int],
) -> Iterator[np.ndarray]:
    """All features but the level. `filled` is standardised, and the next three broadcast against it.

    `company` is the share observed along the coupled mode, and `offset` the log of the entry's usual residual.
    """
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
    yield np.broadcast_to(-np.log(company + 0.05), filled.shape)
    densities = [nearby(seen, radius) for radius in RADII]
    for density in densities:
        yield -np.log(density + 0.05)
    for radius, density in zip(RADII, densities, strict=True):
        # Far from any reading this falls back to the usual roughness.
        yield np.log((nearby(slope * seen, radius) + 0.025) / (density + 0.05) + 0.05)
    yield np.log(nearby(slope, 1) + 0.2)
    yield np.broadcast_to(offset.astype(np.float32), filled.shape)


def calibrate(
    values: np.ndarray,
    held: np.ndarray,
    estimate: np.ndarray,
    offsets: np.ndarray,
    structure: Structure,
    axes: Sequence[Axis],
    units: Units,
) -> Spread:
    """Fit the width to the errors of `estimate`, which did not see the `held` entries of a stack of tiles."""
    observed, coupled = ~np.isnan(values), structure.coupled + 1
    levels = np.quantile(values[observed], LEVEL_KNOTS) if observed.any() else np.zeros(len(LEVEL_KNOTS))
    levels = levels + 1e-6 * (np.arange(len(levels)) - len(levels) // 2)
    training = observed & ~held
    features = _features(
        np.where(training, values, estimate),
        training,
        training.mean(axis=coupled, keepdims=True),
        along(offsets, coupled, values.ndim),
        [axis + 1 for axis in structure.smooth],
    )
    hats = [np.interp(estimate[held], levels, hat) for hat in np.eye(len(levels))]
    design = np.column_stack([*(feature[held] for feature in features), *hats]).astype(float)
    errors = np.abs(estimate - values)[held].astype(float)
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
        modes=tuple(axes[axis].name for axis in structure.smooth),
        coupled=axes[structure.coupled].name,
        offsets=tuple(map(float, offsets)),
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
        and sizes.get(spread.coupled) == len(spread.offsets)
        and len(spread.coefficients) == FEATURES_BESIDE_LEVELS + len(spread.levels)
        and len(spread.quantiles) == len(COVERAGES)
    )
    if not fits:
        raise InputError("model.spread was calibrated on data with other modes; remove it, or choose the model anew")


def _block_size(filled: np.ndarray, *others: np.ndarray, smooth: list[int], spread: Spread) -> np.ndarray:
    observed, company, offset = others
    filled = (filled - spread.centre) / spread.scale
    weights, by_level = np.split(np.array(spread.coefficients), [FEATURES_BESIDE_LEVELS])
    total = np.interp(filled, spread.levels, by_level).astype(np.float32)
    for weight, feature in zip(weights, _features(filled, observed, company, offset, smooth), strict=True):
        total += np.float32(weight) * feature
    return np.exp(total).astype(float)


def _spread_over(array: da.Array, other: da.Array) -> da.Array:
    """`array` broadcast to the shape and chunks of `other`, with no chunk larger on the way."""
    chunks = tuple(
        own if size == 1 else theirs for size, own, theirs in zip(array.shape, array.chunks, other.chunks, strict=True)
    )
    return da.broadcast_to(array.rechunk(chunks), other.shape, chunks=other.chunks)


def half_width(
    values: da.Array, estimate: da.Array, spread: Spread, axes: Sequence[Axis], coverage: float, runner: Runner
) -> da.Array:
    """Half the width of the interval at each entry, in the data's units."""
    names = [axis.name for axis in axes]
    smooth = [names.index(name) for name in spread.modes]
    # A chunk must be at least as long as the overlap, and an uncut mode needs none.
    chunks = {axis: max(2 * REACH, *estimate.chunks[axis]) for axis in smooth}
    estimate = estimate.rechunk(chunks)
    values = values.rechunk(estimate.chunks)
    observed, coupled = ~da.isnan(values), names.index(spread.coupled)
    company = observed.mean(axis=coupled, keepdims=True, dtype=np.float32)
    if observed.numblocks[coupled] > 1 and observed.shape[coupled] >= MANY_SENSORS:
        # Left lazy, it would make each chunk of the result read a whole row of chunks.
        company = da.from_array(runner.compute(company)[0], name=False)
    offset = along(da.from_array(np.array(spread.offsets, dtype=np.float32)), coupled, len(axes))
    size = da.map_overlap(
        partial(_block_size, smooth=smooth, spread=spread),
        da.where(observed, values, estimate),
        observed,
        *(_spread_over(array, values) for array in (company, offset)),
        depth={axis: REACH if axis in smooth and values.numblocks[axis] > 1 else 0 for axis in range(len(axes))},
        boundary="none",
        meta=np.empty((0,) * len(axes)),
    )
    return size * (spread.scale * float(np.interp(coverage, COVERAGES, spread.quantiles)))
