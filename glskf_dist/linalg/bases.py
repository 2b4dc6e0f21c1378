"""Orthonormal bases along one axis of a tensor, in which the terms of a covariance are nearly diagonal."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import dropwhile, product

import numpy as np
import scipy.fft

from glskf_dist.linalg import compiled
from glskf_dist.linalg.backend import Array, asarray_like, cosine_transform, from_device, namespace, on_host, pieces
from glskf_dist.linalg.covariance import Dense, Matrix, Stationary, to_dense
from glskf_dist.linalg.products import DenseProduct, ModeOperator, mode_product
from glskf_dist.linalg.threads import in_parts, passes_of

EIGEN_LIMIT = 640  # a longer axis must be stationary, and gets the cosine basis
MIN_MIRRORED = 96  # on a shorter axis, folding the tensor costs more than half a GEMM saves
SLAB_ENTRIES = 2**17
ROUNDING = 3e-7  # by which the entries of a matrix that was stored as float32 can be off, over the largest


def is_toeplitz(matrix: np.ndarray) -> bool:
    """Whether an entry depends only on the distance between its row and its column."""
    return bool(np.array_equal(matrix[1:, 1:], matrix[:-1, :-1]))


def is_mirrored(matrix: np.ndarray) -> bool:
    """Whether reversing the axis leaves `matrix` as it is, which holds for any stationary kernel on even steps."""
    return bool(np.abs(matrix - matrix[::-1, ::-1]).max() <= ROUNDING * matrix.diagonal().max())


class Basis:
    """Orthonormal vectors along one axis: the eigenvectors of `matrix`, or cosines on a long axis."""

    def __init__(self, matrix: Matrix, like: Array) -> None:
        self.size = matrix.shape[0]
        self.is_cosine = self.size > EIGEN_LIMIT
        self.is_identity = False
        if self.is_cosine:
            return
        dense = to_dense(matrix)
        self.is_identity = np.array_equal(dense, dense[0, 0] * np.eye(self.size))
        if self.is_identity:  # as on a stack of independent tiles
            self.vectors = namespace(like).eye(self.size)
            return
        in_halves = self.size >= MIN_MIRRORED and is_mirrored(dense)
        eigenvectors = _mirrored_eigenvectors if in_halves else _eigenvectors
        self.vectors = _oriented(eigenvectors(namespace(like).asarray(dense)))  # as columns, on the device of `like`
        self.operators: tuple[ModeOperator, ModeOperator]  # into the basis, and back
        if in_halves and on_host(like):
            self.operators = _Halves(self.vectors, like, back=False), _Halves(self.vectors, like, back=True)
        else:
            self.operators = DenseProduct(Dense(self.vectors.T), like), DenseProduct(Dense(self.vectors), like)

    @cached_property
    def _autocorrelations(self) -> Array:
        """For each vector, the sum of the products of its entries that lie each lag apart, in both directions."""
        fft = namespace(self.vectors).fft
        length = scipy.fft.next_fast_len(2 * self.size, real=True)
        sums = fft.irfft(abs(fft.rfft(self.vectors.T, n=length)) ** 2, n=length)[:, : self.size]
        sums[:, 1:] *= 2
        return sums

    def spectrum(self, matrix: Matrix) -> np.ndarray:
        """The diagonal of `matrix` in this basis."""
        if self.is_cosine:
            assert isinstance(matrix, Stationary)
            return np.maximum(_cosine_diagonal(matrix), 0.0)
        vectors = self.vectors
        dense = to_dense(matrix)
        if is_toeplitz(dense):
            diagonal = self._autocorrelations @ asarray_like(dense[0], vectors)
        else:
            diagonal = (asarray_like(dense, vectors) @ vectors * vectors).sum(axis=0)
        return np.maximum(from_device(diagonal), 0.0)

    def rows(self, positions: Array) -> Array:
        """Some rows of the matrix whose columns are the basis."""
        if not self.is_cosine:
            return self.vectors[positions]
        return cosine_transform((positions[:, None] == namespace(positions).arange(self.size)).astype(float), 1)

    def rotate(self, tensor: Array, axis: int, back: bool) -> Array:
        """`tensor` with one axis in this basis, or `back` from it."""
        if self.is_identity:
            return tensor
        if self.is_cosine:
            return cosine_transform(tensor, axis, inverse=back)
        return mode_product(self.operators[back], tensor, axis)


def rotate_all(bases: Sequence[Basis], tensor: Array, back: bool) -> Array:
    """`tensor` with its last axes in `bases`, or `back` from them.

    On the host it goes by slabs that stay in the cache through all rotations.
    """
    bases = list(dropwhile(lambda basis: basis.is_identity, bases))
    stack = tensor.reshape(-1, *(basis.size for basis in bases))

    def rotated(slab: Array) -> Array:
        for axis, basis in enumerate(bases, start=1):
            slab = basis.rotate(slab, axis, back)
        return slab

    layer = stack.size // len(stack)
    if not (on_host(tensor) and len(bases) > 1 and layer <= SLAB_ENTRIES < tensor.size):
        return rotated(stack).reshape(tensor.shape)
    slabs = pieces(len(stack), SLAB_ENTRIES // layer)
    out = np.empty(stack.shape, stack.dtype)

    def rotate_slabs(part: int, parts: int) -> None:
        for slab in slabs[part::parts]:
            out[slab] = rotated(stack[slab])

    in_parts(tensor.size * passes_of(sum(stack.shape[1:])), rotate_slabs)
    return out.reshape(tensor.shape)


def _eigenvectors(matrix: Array) -> Array:
    return namespace(matrix).linalg.eigh(matrix)[1]


def _mirrored_eigenvectors(matrix: Array) -> Array:
    """Those of a mirrored matrix, from two problems of half its size: first the even ones, and then the odd ones."""
    size = len(matrix)
    evens = (size + 1) // 2
    vectors = namespace(matrix).zeros_like(matrix)
    for sign, count, columns in ((1, evens, vectors[:, :evens]), (-1, size // 2, vectors[:, evens:])):
        # The middle index of an odd size is its own mirror image, and so is counted twice.
        weights = asarray_like(np.where(2 * np.arange(count) == size - 1, math.sqrt(0.5), 1), matrix)
        folded = (matrix[:count, :count] + sign * matrix[:count, ::-1][:, :count]) * weights * weights[:, None]
        half = _eigenvectors(folded) * (math.sqrt(0.5) * weights[:, None])
        columns[:count] = half
        columns[::-1][:count] += sign * half
    return vectors


def _times(matrix: np.ndarray, tensor: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """`matrix` times the middle one of three axes."""
    if tensor.shape[2] > 1:
        return np.matmul(matrix, tensor, out=out)
    return np.matmul(tensor[:, :, 0], matrix.T, out=None if out is None else out[:, :, 0])[:, :, None]


class _Halves:
    """The rotation into even and odd vectors, or `back`, by two GEMMs of half the size on the folded tensor."""

    def __init__(self, vectors: np.ndarray, like: np.ndarray, back: bool) -> None:
        size = len(vectors)
        self.back = back
        self.evens = (size + 1) // 2
        self.even = np.array(vectors[: self.evens, : self.evens], like.dtype)
        self.odd = np.array(vectors[: self.evens, self.evens :], like.dtype)
        if not back:
            self.even[size // 2 :] /= 2  # the middle index is added to itself

    def _rotate(self, tensor: np.ndarray, out: np.ndarray) -> None:
        evens = self.evens
        if self.back:
            even = _times(self.even, tensor[:, :evens])
            odd = _times(self.odd, tensor[:, evens:])
            if not compiled.join_mirrored(even, odd, out):
                np.add(even, odd, out=out[:, :evens])
                np.subtract(even, odd, out=out[:, ::-1][:, :evens])
        else:
            even, odd = np.empty((2, len(tensor), evens, tensor.shape[2]), tensor.dtype)
            if not compiled.split_mirrored(tensor, even, odd):
                np.add(tensor[:, :evens], tensor[:, ::-1][:, :evens], out=even)
                np.subtract(tensor[:, :evens], tensor[:, ::-1][:, :evens], out=odd)
            _times(self.even.T, even, out[:, :evens])
            _times(self.odd.T, odd, out[:, evens:])

    def multiply(self, tensor: np.ndarray, out: np.ndarray) -> None:
        """It goes by slabs whose folded halves stay in the cache, and which do not depend on the number of threads."""
        before, size, after = tensor.shape
        fibres = SLAB_ENTRIES // size
        slabs = list(product(pieces(before, fibres // after), [slice(None)], pieces(after, fibres)))

        def rotate_slabs(part: int, parts: int) -> None:
            for slab in slabs[part::parts]:
                self._rotate(tensor[slab], out[slab])

        in_parts(tensor.size * passes_of(size), rotate_slabs)


def _oriented(vectors: Array) -> Array:
    """The columns, each with the sign that points it along one fixed vector of no symmetry.

    LAPACK's signs can flip with the last digit of a matrix, and the same noise would then give another draw.
    """
    guide = asarray_like(np.cos(np.arange(len(vectors)) ** 1.5), vectors)
    return vectors * namespace(vectors).where(guide @ vectors < 0, -1.0, 1.0)


def _cosine_diagonal(covariance: Stationary) -> np.ndarray:
    """c_k' T c_k for every DCT-II vector c_k, from the vectors' autocorrelations in closed form."""
    size = covariance.size
    lags = np.arange(len(covariance.column))
    both_sides = covariance.column * np.where(lags > 0, 2.0, 1.0)
    diagonal = np.fft.rfft(both_sides * (1 - lags / size), 2 * size).real[:size]
    sines = -np.fft.rfft(both_sides, 2 * size).imag[1:size]
    diagonal[1:] -= sines / (size * np.sin(np.pi * np.arange(1, size) / size))
    return diagonal
