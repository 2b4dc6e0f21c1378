"""Solving on the readings of a sparse field, under the spectral approximation.

It stands in for `GapSystem` where most entries are gaps. Fewer readings lie further apart, which conditions their
system better and that of the gaps worse.
"""

from collections.abc import Sequence
from functools import cached_property

from glskf_dist.linalg.backend import Array, dot, namespace
from glskf_dist.linalg.cg import MatvecResult, conjugate_gradients
from glskf_dist.linalg.gap_system import GapSystem
from glskf_dist.linalg.kronecker import Product
from glskf_dist.linalg.mask import ObservedMask
from glskf_dist.linalg.spectral import SpectralCovariance
from glskf_dist.linalg.vecchia import vecchia_factor

FEW_READINGS = 0.25  # of the entries; the two solves are level below this on a picture, and above it on a volume


class ReadingSystem:
    """The covariance among the entries that are not `missing`.

    `model` approximates the sum of `products` and gamma I, from which the preconditioner is built. That fails on very
    broad kernels, and on readings that lie along tracks. A solve then goes through the gaps, and `has_stalled` is set.
    """

    def __init__(self, model: SpectralCovariance, products: Sequence[Product], gamma: float, missing: Array) -> None:
        self.model = model
        self.missing = missing
        self.readings = ObservedMask(~missing)
        like = namespace(missing).empty(model.shape, dtype=model.total.dtype)
        self.factor = vecchia_factor(products, gamma, self.readings, like)
        self.covariance = model.capped(float("inf"))
        self.has_stalled = False

    @cached_property
    def _gap_system(self) -> GapSystem:
        return GapSystem(self.model, namespace(self.missing).flatnonzero(self.missing), is_field=True)

    def _conditional_mean(self, tensor: Array, max_steps: int, reduction: float) -> Array | None:
        """The mean given the readings of `tensor`, or None if CG does not shrink the residual by `reduction`."""
        xp = namespace(tensor)
        readings = self.readings
        rhs = readings.take(tensor)
        padded = xp.zeros_like(tensor)
        spare = xp.empty_like(rhs)

        def multiply(dual: Array) -> Array:
            return readings.take(self.covariance(readings.pad(dual, padded)))

        def precondition(residual: Array) -> MatvecResult:
            return self.factor.apply(residual, readings, spare)

        target = reduction * dot(rhs, rhs) ** 0.5
        dual, residual = conjugate_gradients(
            multiply, rhs, residual_norm=target, max_steps=max_steps, precondition=precondition
        )
        if dot(residual, residual) ** 0.5 > target:
            self.has_stalled = True
            return None
        return self.covariance(readings.pad(dual, padded))

    def complete(self, tensor: Array, max_steps: int, reduction: float, broad_steps: int = 0) -> Array:
        """As `GapSystem.complete`, but the readings too are only as exact as the solve."""
        mean = self._conditional_mean(tensor, max_steps, reduction)
        return self._gap_system.complete(tensor, max_steps, reduction, broad_steps) if mean is None else mean

    def fill_errors(self, rotated: Array, max_steps: int, reduction: float, broad_steps: int = 0) -> Array:
        """As `GapSystem.fill_errors`."""
        tensor = self.model.rotate(rotated, back=True)
        mean = self._conditional_mean(tensor, max_steps, reduction)
        return (
            self._gap_system.fill_errors(rotated, max_steps, reduction, broad_steps) if mean is None else tensor - mean
        )
