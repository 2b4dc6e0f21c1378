"""Solving for the gaps of a tensor, given the precision of its complete grid.

The dual is the precision times the completed tensor. It vanishes in the gaps, and elsewhere solves the system on the
observed entries. Solving for the gaps is far better conditioned than that system: the directions of large variance
spread over the whole grid, so the observed entries pin them down.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from glskf_dist.linalg import compiled
from glskf_dist.linalg.backend import Array, asarray_like, dot, from_device, namespace, on_host, sum_of_products
from glskf_dist.linalg.cg import conjugate_gradients
from glskf_dist.linalg.gap_preconditioners import RunSolver, hole_size
from glskf_dist.linalg.spectral import SpectralCovariance

FEW_CHANNELS = 4  # up to which every pattern of gaps in a pixel gets its own inverse
INNER_STEPS = 200  # of CG, for one move of the gaps
ROUNDS = 3
CAPPED_A_HOLE = 0.25  # columns for each box of a hole's size: the readings pin down about so many
MIN_CAPPED_SHARE = 2e-4  # of the columns: even the largest holes do not hide the very broadest directions
LOCAL_WEIGHT = 200  # of the usual preconditioner beside the covariance, which alone leaves steps at the holes' edges
BROAD_CONDITION = 1e4  # of the system, below which the local preconditioner alone is as fast
BROAD_STEPS = 40  # at most, with both
BROAD_GAIN = 4  # how many times fewer ordinary steps are needed after those
BROAD_REDUCTION = 0.01  # of the residual, by when what is left of the error lies near the readings
FIRST_REDUCTION = 0.01  # of the residual, by the first move from a cold start
REDUCTION = 0.1  # about the error of the spectral approximation, so that more digits would be lost again


class Completion(NamedTuple):
    """A tensor with its gaps at their conditional mean, and the precision times it."""

    tensor: Array
    dual: Array
    steps: int
    residual: float  # the preconditioned residual, which estimates the error in the gaps, over the tensor's norm


class _Padding:
    """Puts a vector over the `gaps` into a tensor of `shape`, which is zero elsewhere."""

    def __init__(self, shape: tuple[int, ...], gaps: Array) -> None:
        self.shape = shape
        self.gaps = gaps
        self.bits = np.empty(0, np.uint8)
        if on_host(gaps):
            missing = np.zeros(math.prod(shape), bool)
            missing[gaps] = True
            self.bits = compiled.pack(missing)

    def __call__(self, values: Array) -> Array:
        if compiled.suits(values) and compiled.pad(values, self.bits, tensor := np.empty(self.shape, values.dtype)):
            return tensor
        tensor = namespace(values).zeros(self.shape, dtype=values.dtype)
        tensor.reshape(-1)[self.gaps] = values
        return tensor


def _among_channels(pad: _Padding, precision: Array) -> Callable[[Array], Array]:
    """For a few nearly collinear channels: the inverse of `precision` among the gaps of each pixel."""
    xp = namespace(precision)
    size = len(precision)
    missing = pad(xp.ones(len(pad.gaps), dtype=precision.dtype)).reshape(size, -1)
    patterns = (asarray_like(2 ** np.arange(size), missing) @ missing).astype(int)
    absent = (np.arange(2**size)[:, None] >> np.arange(size)) % 2 > 0
    # On the host, since CuPy's inverse of a singular matrix is NaN and no error.
    inverses = np.linalg.inv(np.where(absent[:, :, None] & absent[:, None], from_device(precision), np.eye(size)))
    blocks = xp.ascontiguousarray(asarray_like(inverses, precision)[patterns].transpose(1, 2, 0))

    def precondition(residual: Array) -> Array:
        return sum_of_products(blocks, pad(residual).reshape(size, -1), (1, 2), 1).take(pad.gaps)

    return precondition


class GapSystem:
    """The precision among the entries at the sorted flat indices `gaps`, scaled to about a unit diagonal.

    `is_field` says that the covariance is smooth along several axes. A cold start then begins with the broad shapes.
    """

    def __init__(self, model: SpectralCovariance, gaps: Array, is_field: bool = False) -> None:
        xp = namespace(gaps)
        self.model = model
        self.gaps = gaps
        self._padded = _Padding(model.shape, gaps)
        units = model.mean_precision.diagonal() ** -0.5
        self.rows = gaps // math.prod(model.shape[1:])
        self.unit = units[self.rows]
        self.precondition: Callable[[Array], Array]
        if 1 < model.shape[0] <= FEW_CHANNELS:
            self.precondition = _among_channels(self._padded, model.mean_precision * xp.outer(units, units))
        else:
            self.precondition = RunSolver(model, gaps)
        self.cap = self._cap() if is_field and len(gaps) else None

    def _cap(self) -> float | None:
        """The largest variance that a column has left once the readings are known, if that calls for broad steps."""
        model = self.model
        share = max(CAPPED_A_HOLE / hole_size(self._padded(self.unit) > 0), MIN_CAPPED_SHARE)
        cap = float(namespace(self.gaps).sort(model.total)[-1 - int(share * len(model.total))])
        return cap if cap * float(model.mean_precision.diagonal().mean()) > BROAD_CONDITION else None

    def _multiply(self, vector: Array) -> Array:
        return self.model.solve(self._padded(vector * self.unit)).take(self.gaps) * self.unit

    def _precondition_broadly(self, covariance: Callable[[Array], Array], residual: Array) -> Array:
        broad = covariance(self._padded(residual / self.unit)).take(self.gaps) / self.unit
        return broad + LOCAL_WEIGHT * self.precondition(residual)

    def _move(self, dual: Array, max_steps: int, reduction: float, broad_steps: int = 0) -> Array:
        """The change of the gaps that makes `dual` vanish there, under the spectral approximation."""
        residual = -dual.take(self.gaps) * self.unit
        norm = dot(residual, residual) ** 0.5
        broad: Array | float = 0.0
        if self.cap and broad_steps:
            max_steps //= BROAD_GAIN
            broad, residual = conjugate_gradients(
                self._multiply,
                residual,
                residual_norm=BROAD_REDUCTION * norm,
                max_steps=broad_steps,
                precondition=partial(self._precondition_broadly, self.model.capped(self.cap)),
            )
        change, _ = conjugate_gradients(
            self._multiply,
            residual,
            residual_norm=reduction * norm,
            max_steps=max_steps,
            precondition=self.precondition,
        )
        return (broad + change) * self.unit

    def complete(self, tensor: Array, max_steps: int, reduction: float = 0.0, broad_steps: int = 0) -> Array:
        """`tensor` with its gaps at their conditional mean under the spectral approximation.

        In the holes of a smooth field, up to `broad_steps` come first, in place of most of the `max_steps`.
        """
        return tensor + self.change(self.model.solve(tensor), max_steps, reduction, broad_steps)

    def change(self, dual: Array, max_steps: int, reduction: float = 0.0, broad_steps: int = 0) -> Array:
        """What `complete` adds to the tensor whose dual this is."""
        return self._padded(self._move(dual, max_steps, reduction, broad_steps))

    def fill_errors(self, rotated: Array, max_steps: int, reduction: float = 0.0, broad_steps: int = 0) -> Array:
        """A tensor that is given `rotated`, less what `complete` makes of it."""
        dual = self.model.rotate(self.model.solve_rotated(rotated), back=True)
        return -self.change(dual, max_steps, reduction, broad_steps)

    def dual(self, tensor: Array, accuracy: float) -> Array:
        """The dual under the approximation. Cleared in the gaps, it errs by about this share in the energy norm."""
        std = self.model.mean_variance[self.rows] ** 0.5
        dual = self.model.solve(tensor)
        # The energy falls as the gaps fill, so the target is set anew until it holds.
        for _ in range(ROUNDS):
            stray = dual.take(self.gaps) * std
            error = dot(stray, stray) ** 0.5
            target = accuracy * max(dot(dual, tensor), 0.0) ** 0.5
            if error <= 2 * target:
                break
            tensor = tensor + self._padded(self._move(dual, INNER_STEPS, target / error))
            dual = self.model.solve(tensor)
        return dual

    def complete_exactly(self, tensor: Array, tol: float, max_steps: int, warm: bool) -> Completion:
        """Fill the gaps of `tensor` under each column's own mix of the terms. The approximation proposes each step.

        If `warm`, the gaps hold a good guess.
        """
        xp = namespace(tensor)
        model = self.model
        if not warm:
            tensor = self.complete(tensor, INNER_STEPS, FIRST_REDUCTION, BROAD_STEPS)
        size = dot(tensor, tensor) ** 0.5 or 1.0
        rest = model.to_columns(tensor)
        columns, rest = model.refine(xp.zeros_like(rest), rest, max(tol, 1e-3) if warm else FIRST_REDUCTION)
        dual = model.from_columns(columns)
        steps = 0
        while True:
            error = self.precondition(dual.take(self.gaps) * self.unit) * self.unit
            residual = dot(error, error) ** 0.5 / size
            if (residual <= tol and steps) or steps == max_steps:
                return Completion(tensor, dual, steps, residual)
            steps += 1
            move = self._move(dual, INNER_STEPS, min(max(REDUCTION, 0.5 * tol / (residual or 1.0)), 0.5))
            change = self._padded(move)
            after, left = model.refine(columns, rest + model.to_columns(change), REDUCTION / 3)
            moved = model.from_columns(after)
            # The approximation may overshoot. The exact curvature along the move says by how much.
            slope = -dot(move, dual.take(self.gaps))
            curvature = dot(move, (moved - dual).take(self.gaps))
            if curvature > 1.5 * slope > 0:
                back = 1 - slope / curvature
                change = change * (1 - back)
                after, left, moved = (
                    new + back * (old - new) for new, old in ((after, columns), (left, rest), (moved, dual))
                )
            tensor = tensor + change
            columns = after
            rest = left
            dual = moved
