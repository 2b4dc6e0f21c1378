"""Sums of Kronecker products, applied to a tensor one mode at a time."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from glskf_dist.linalg import compiled
from glskf_dist.linalg.arrays import Array, namespace, on_host
from glskf_dist.linalg.bands import Banded
from glskf_dist.linalg.covariance import Covariance, Stationary, weighted_sum
from glskf_dist.linalg.operators import ModeOperator, cheapest, mode_product

FEW_PLACES = 0.6  # of all entries

Product = Sequence[Covariance]  # one covariance for each mode; a term's weight is folded into one of them


def scaled(product: Product, weight: float) -> list[Covariance]:
    return [weighted_sum([weight], [product[0]]), *product[1:]]


def _is_scalar(covariance: Covariance) -> bool:
    return isinstance(covariance, Stationary) and covariance.reach == 0


class KroneckerSum:
    """The matrix K_R: a sum over terms of the Kronecker product of one covariance a mode."""

    def __init__(self, products: Sequence[Product], like: Array) -> None:
        self.terms: list[list[tuple[int, ModeOperator]]] = []
        self.cost = 0.0
        for product in products:
            # Multiples of the identity cost no pass of their own: they scale the first real matrix.
            axes = [axis for axis, matrix in enumerate(product) if not _is_scalar(matrix)] or [0]
            weight = math.prod(matrix.column[0] for axis, matrix in enumerate(product) if axis not in axes)
            term = []
            for axis, matrix in zip(axes, scaled([product[axis] for axis in axes], weight), strict=True):
                cost, kind = cheapest(matrix, batched=not on_host(like))
                self.cost += cost
                term.append((axis, kind(_without_dust(matrix), like)))
            self.terms.append(term)

    def multiply(self, tensor: Array, buffers: Sequence[Array] | None = None) -> Array:
        """The product with `tensor`. With `buffers` from `workspace`, the result lives in one of them."""
        total, *spare = buffers or self.workspace(tensor)
        _apply(self.terms[0], tensor, (spare[0], total))
        for term in self.terms[1:]:
            total += _apply(term, tensor, spare)
        return total

    def multiply_at(self, tensor: Array, places: Array, buffers: Sequence[Array]) -> Array:
        """The product at the flat indices `places`. If they are few, a band on the last axis is applied only there."""
        parts = []
        for *leading, (axis, operator) in self.terms:
            partial, part = _apply(leading, tensor, buffers), None
            few = len(places) <= FEW_PLACES * tensor.size
            if few and axis == tensor.ndim - 1 and isinstance(operator, Banded) and operator.column is not None:
                part = compiled.convolve_at(partial, operator.column, places)
            parts.append(mode_product(operator, partial, axis, buffers[0]).take(places) if part is None else part)
        return reduce(add, parts)

    @staticmethod
    def workspace(tensor: Array) -> list[Array]:
        return [namespace(tensor).empty(tensor.shape, dtype=tensor.dtype) for _ in range(3)]


def _apply(steps: Sequence[tuple[int, ModeOperator]], tensor: Array, buffers: Sequence[Array]) -> Array:
    """The steps in turn, between two buffers. The last one writes to `buffers[1]`."""
    for done, (axis, operator) in enumerate(steps):
        tensor = mode_product(operator, tensor, axis, buffers[(len(steps) - done) % 2])
    return tensor


def _without_dust(matrix: Covariance) -> Covariance:
    """Zero the far tail of a dense kernel: in float32 it is subnormal, and a GEMM on those crawls."""
    if isinstance(matrix, np.ndarray):
        return np.where(np.abs(matrix) < 1e-18 * np.abs(matrix).max(), 0.0, matrix)
    return matrix
