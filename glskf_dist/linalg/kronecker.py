"""Sums of Kronecker products, applied to a tensor one mode at a time."""

import math
from collections.abc import Sequence

import numpy as np

from glskf_dist.linalg.arrays import Array, namespace, on_host
from glskf_dist.linalg.covariance import Covariance, Stationary, weighted_sum
from glskf_dist.linalg.operators import ModeOperator, cheapest, mode_product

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
        for index, term in enumerate(self.terms):
            current, pair = tensor, spare if index else (spare[0], total)
            for step, (axis, operator) in enumerate(term):
                current = mode_product(operator, current, axis, pair[(len(term) - step) % 2])
            if index:
                total += current
        return total

    @staticmethod
    def workspace(tensor: Array) -> list[Array]:
        return [namespace(tensor).empty(tensor.shape, dtype=tensor.dtype) for _ in range(3)]


def _without_dust(matrix: Covariance) -> Covariance:
    """Zero the far tail of a dense kernel: in float32 it is subnormal, and a GEMM on those crawls."""
    if isinstance(matrix, np.ndarray):
        return np.where(np.abs(matrix) < 1e-18 * np.abs(matrix).max(), 0.0, matrix)
    return matrix
