"""Sums of Kronecker products, applied to a tensor one mode at a time."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from glskf_dist.linalg import compiled
from glskf_dist.linalg.backend import Array, namespace, on_host
from glskf_dist.linalg.banded import Banded
from glskf_dist.linalg.cg import MatvecResult, add_scaled
from glskf_dist.linalg.covariance import Covariance, Dense, Stationary
from glskf_dist.linalg.mask import ObservedMask
from glskf_dist.linalg.products import DenseProduct, ModeOperator, cheapest, loop_is_cheaper, mode_product

Step = tuple[int, ModeOperator]  # an axis, and what multiplies it
Product = Sequence[Covariance]  # one covariance for each mode; a term's weight is folded into one of them


def scaled(product: Product, weight: float) -> list[Covariance]:
    """`weight` times the Kronecker product."""
    return [product[0].scaled(weight), *product[1:]]


def _is_scalar(covariance: Covariance) -> bool:
    return isinstance(covariance, Stationary) and covariance.reach == 0


class KroneckerSum:
    """The matrix K_R: a sum over terms of the Kronecker product of one covariance a mode.

    It multiplies tensors of the shape, dtype and device of `like`. `cost` is that of one product, as in `products`.
    """

    def __init__(self, products: Sequence[Product], like: Array) -> None:
        self.terms: list[list[Step]] = []
        self.cost = 0.0
        for product in products:
            # Multiples of the identity cost no pass of their own: they scale the first real matrix.
            axes = [axis for axis, matrix in enumerate(product) if not _is_scalar(matrix)] or [0]
            weight = math.prod(matrix.diagonal()[0] for axis, matrix in enumerate(product) if axis not in axes)
            term = []
            for axis, matrix in zip(axes, scaled([product[axis] for axis in axes], weight), strict=True):
                cost, kind = cheapest(matrix, batched=not on_host(like))
                self.cost += cost  # without the loops, so that they do not sway the choice of a solver
                if loop_is_cheaper(matrix, like, cost):
                    kind = Banded
                term.append((axis, kind(_flush_subnormals(matrix), like)))
            self.terms.append(term)

    def multiply(self, tensor: Array, buffers: Sequence[Array] | None = None) -> Array:
        """The product with `tensor`. With `buffers` from `workspace`, the result lives in one of them."""
        total, *spare = buffers or self.workspace(tensor)
        _apply(self.terms[0], tensor, (spare[0], total))
        for term in self.terms[1:]:
            total += _apply(term, tensor, spare)
        return total

    def multiply_at(
        self, vector: Array, readings: ObservedMask, ridge: float, padded: Array, buffers: Sequence[Array], spare: Array
    ) -> MatvecResult:
        """(O K_R O' + ridge I) times a vector over the readings. The result may be written to `spare`.

        `padded` is a tensor that is zero in the gaps, and may be left holding `vector`.
        """
        pad = cache(lambda: readings.pad(vector, padded))
        total = vector  # the sum so far is `scale` times this
        scale = ridge
        for term in self.terms:
            leading, planes = _split_planes(term, padded.ndim)
            quadratic_form = None
            if planes and compiled.suits(vector):
                source = _apply(leading, pad(), buffers) if leading else vector
                out = np.empty_like(spare) if total is spare else spare
                quadratic_form = compiled.convolve_planes(
                    source, padded.shape, planes, readings.bits, total, scale, out
                )
            if quadratic_form is None:
                out = readings.take(_apply(term, pad(), buffers))
                add_scaled(out, scale, total)
            total = out
            scale = 1.0
        return MatvecResult(total, quadratic_form if len(self.terms) == 1 else None)

    @staticmethod
    def workspace(tensor: Array) -> list[Array]:
        return [namespace(tensor).empty(tensor.shape, dtype=tensor.dtype) for _ in range(3)]


def _split_planes(term: Sequence[Step], ndim: int) -> tuple[Sequence[Step], compiled.Planes | None]:
    """The steps that one compiled pass cannot take, and those that it can, if that pass is worth making."""
    bands = {axis: step.column for axis, step in term if isinstance(step, Banded) and step.column is not None}
    leading = [(axis, step) for axis, step in term if axis < ndim - 2 or axis not in bands]
    planes = compiled.Planes(bands.get(ndim - 2, np.ones(1)), bands.get(ndim - 1, np.ones(1)))
    axis, first = term[0]
    if ndim > 2 and axis == 0 and isinstance(first, DenseProduct) and 1 < len(first.matrix) <= compiled.MAX_MIX_ROWS:
        leading = leading[1:]
        planes = planes._replace(mixing=first.matrix)
    return (leading, planes) if ndim > 1 and (ndim - 1 in bands or not leading) else (term, None)


def _apply(steps: Sequence[Step], tensor: Array, buffers: Sequence[Array]) -> Array:
    """The steps in turn, between two buffers. The last one writes to `buffers[1]`."""
    for done, (axis, operator) in enumerate(steps):
        tensor = mode_product(operator, tensor, axis, buffers[(len(steps) - done) % 2])
    return tensor


def _flush_subnormals(matrix: Covariance) -> Covariance:
    """Zero the far tail of a dense kernel: in float32 it is subnormal, and a GEMM on those crawls."""
    if isinstance(matrix, Dense):
        sizes = np.abs(matrix.matrix)
        return Dense(np.where(sizes < 1e-18 * sizes.max(), 0.0, matrix.matrix))
    return matrix
