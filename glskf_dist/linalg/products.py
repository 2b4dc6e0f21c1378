"""The ways to multiply one mode of a tensor by a matrix, and the choice among them.

An operator takes a contiguous tensor viewed as (before, mode, after) and writes into `out`.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.fft

from glskf_dist.linalg import compiled
from glskf_dist.linalg.backend import Array, asarray_like, csr_like, namespace, on_host, pieces
from glskf_dist.linalg.banded import Banded, BatchedBand, band_cost
from glskf_dist.linalg.covariance import DENSE_LIMIT, Covariance, Sparse, Stationary
from glskf_dist.linalg.threads import matmul

FEW_ROWS = 16  # of a matrix whose product is bound by memory, not by arithmetic
SMALL_GEMM = 2**18  # multiply-adds, up to which BLAS starts no threads and stays in the cache
# Costs are in multiply-adds of a GEMM for each entry of the tensor.
PASS_COST = 30
FFT_COST = 25
SPARSE_COST = 25
LOOP_COST = 1.1  # of the compiled band, for each nonzero of a row


class ModeOperator(Protocol):
    def multiply(self, tensor: Array, out: Array) -> None: ...


class DenseProduct:
    """GEMMs with the whole matrix: for short modes."""

    def __init__(self, matrix: Covariance, like: Array) -> None:
        self.matrix = asarray_like(matrix.to_dense(), like)

    def multiply(self, tensor: Array, out: Array) -> None:
        _, size, after = tensor.shape
        if compiled.mix(tensor, self.matrix, out):
            return
        if after == 1:
            matmul(tensor[:, :, 0], self.matrix.T, out=out[:, :, 0])
        elif on_host(tensor) and size <= FEW_ROWS:
            for columns in pieces(after, SMALL_GEMM // size**2):
                np.matmul(self.matrix, tensor[:, :, columns], out=out[:, :, columns])
        else:
            matmul(self.matrix, tensor, out=out)


class FFTProduct:
    """Circular convolution by FFT: for wide stationary kernels on long modes."""

    def __init__(self, matrix: Stationary, like: Array) -> None:
        self.length = scipy.fft.next_fast_len(matrix.size + matrix.reach, real=True)
        circle = np.zeros(self.length)
        lags = np.arange(-matrix.reach, matrix.reach + 1)
        circle[lags] = matrix.column[np.abs(lags)]
        self.spectrum = asarray_like(np.fft.rfft(circle).real[:, None], like)

    def multiply(self, tensor: Array, out: Array) -> None:
        fft = namespace(tensor).fft
        transformed = fft.rfft(tensor, n=self.length, axis=1) * self.spectrum
        out[...] = fft.irfft(transformed, n=self.length, axis=1)[:, : tensor.shape[1]]


class SparseProduct:
    """A CSR product: for graphs."""

    def __init__(self, matrix: Covariance, like: Array) -> None:
        rows = matrix.to_sparse()
        self.matrix = csr_like(rows.data, rows.indices, rows.indptr, like)

    def multiply(self, tensor: Array, out: Array) -> None:
        before, size, after = tensor.shape
        product = self.matrix @ tensor.transpose(1, 0, 2).reshape(size, -1)
        out[...] = product.reshape(size, before, after).transpose(1, 0, 2)


def cheapest(matrix: Covariance, batched: bool = False) -> tuple[float, Callable[..., ModeOperator]]:
    """The cost and the class of the fastest operator for `matrix`. A GPU needs a `batched` one."""
    size = matrix.shape[0]
    reach = matrix.reach
    costs: dict[Callable[..., ModeOperator], float] = {DenseProduct: size} if size <= DENSE_LIMIT else {}
    costs[BatchedBand if batched else Banded] = band_cost(reach)
    if isinstance(matrix, Stationary):
        costs[FFTProduct] = FFT_COST * math.log2(2 * size) * (1 + reach / size)
    elif isinstance(matrix, Sparse):
        costs[SparseProduct] = SPARSE_COST * matrix.matrix.nnz / size + 2 * PASS_COST
    kind = min(costs, key=lambda option: costs[option])
    return costs[kind] + PASS_COST, kind


def loop_is_cheaper(matrix: Covariance, like: Array, cost: float) -> bool:
    """Whether the compiled loop of `Banded`, which skips every zero, beats an operator of this `cost`."""
    size = matrix.shape[0]
    if size <= FEW_ROWS or not (isinstance(matrix, Stationary) and compiled.suits(like)):
        return False
    nonzeros = 2 * matrix.reach + 1 - matrix.reach * (matrix.reach + 1) / size
    return LOOP_COST * nonzeros + PASS_COST < cost


def mode_product(operator: ModeOperator, tensor: Array, axis: int, out: Array | None = None) -> Array:
    """`tensor` with one mode multiplied. `out` must be contiguous and must not be `tensor`."""
    if out is None:
        out = namespace(tensor).empty(tensor.shape, dtype=tensor.dtype)
    view = (math.prod(tensor.shape[:axis]), tensor.shape[axis], -1)
    operator.multiply(tensor.reshape(view), out.reshape(view))
    return out
