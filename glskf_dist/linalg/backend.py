"""The few places where the array library matters. All other code asks an array for its namespace.

Code that may run on a GPU must allow for these traits of CuPy 14, which were read in its source:

- `matmul` copies strided operands, and fills a strided `out=` through a temporary.
- There is no `vecdot`, and `einsum` runs as a batched GEMM on transposed copies.
- A sparse product first sorts its matrix in place, and one by columns is a transposed product.
- `linalg` answers a singular matrix with NaN and no error, so it gets only matrices with a raised diagonal.
- FFT plans are cached with their work space for each thread and shape, so an operator keeps to one length.
- The DCT returns a strided view, and `interp` refuses one.
"""

from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike

Array: TypeAlias = np.ndarray  # or a CuPy array, which has the same interface
Scalar: TypeAlias = float | Array  # with NumPy a Python number; with CuPy one that stays on the GPU, so nothing waits
SparseMatrix: TypeAlias = scipy.sparse.csr_array  # or CuPy's

CACHED_RUN = 2**16  # entries, of which a few float64 temporaries fit a core's cache


def on_host(array: Scalar) -> bool:
    return isinstance(array, (np.ndarray, np.generic))


def namespace(array: Scalar) -> ModuleType:
    """NumPy or CuPy, whichever holds `array`."""
    if on_host(array):
        return np
    import cupy

    return cupy


def asarray_like(host: ArrayLike, array: Array) -> Array:
    """Host values on the device of `array`, in its dtype."""
    return namespace(array).asarray(host, dtype=array.dtype)


def csr_like(data: Array, indices: Array, indptr: Array, array: Array, columns: int | None = None) -> SparseMatrix:
    """A CSR matrix on the device of `array`, in its dtype. It is square unless `columns` is given."""
    xp = namespace(array)
    shape = (len(indptr) - 1, columns or len(indptr) - 1)
    parts = asarray_like(data, array), xp.asarray(indices), xp.asarray(indptr)
    if on_host(array):
        return scipy.sparse.csr_array(parts, shape=shape)
    import cupyx.scipy.sparse

    matrix = cupyx.scipy.sparse.csr_matrix(parts, shape=shape)
    matrix.sum_duplicates()  # else the first product would, in place, while other threads read the matrix
    return matrix


def sparse_transpose(matrix: SparseMatrix) -> SparseMatrix:
    """The transpose. On a GPU it is stored by rows: a product by columns adds in no fixed order."""
    if on_host(matrix.data):
        return matrix.T
    transpose = matrix.T.tocsr()
    transpose.sum_duplicates()
    return transpose


def to_device(array: Array, device: str) -> Array:
    """`array` on the device that `solver.device` names."""
    if device == "cpu":
        return array
    import cupy

    return cupy.asarray(array)


def from_device(array: Array) -> np.ndarray:
    return array if on_host(array) else array.get()  # type: ignore[attr-defined]


def to_host_float64(array: Array) -> np.ndarray:
    """A float64 NumPy copy: sums across tiles in float32 would lose the digits that the prior adds."""
    return np.array(from_device(array), dtype=np.float64)


def cosine_transform(array: Array, axis: int, inverse: bool = False) -> Array:
    """The orthonormal DCT-II along one axis."""
    if on_host(array):
        from scipy import fft
    else:
        from cupyx.scipy import fft  # type: ignore[no-redef]
    return (fft.idct if inverse else fft.dct)(array, axis=axis, norm="ortho")


def ndimage_of(array: Array) -> ModuleType:
    """SciPy's filters, or CuPy's."""
    return import_module("scipy.ndimage" if on_host(array) else "cupyx.scipy.ndimage")


def running_maximum(array: Array, axis: int) -> None:
    """Replace each entry by the largest up to it along one axis. CuPy has no `accumulate`, so there spans double."""
    if on_host(array):
        np.maximum.accumulate(array, axis=axis, out=array)
        return
    xp = namespace(array)
    rows = xp.moveaxis(array, axis, 0)
    for power in range((len(rows) - 1).bit_length()):
        rows[2**power :] = xp.maximum(rows[2**power :], rows[: -(2**power)])


def invert_lower(lower: Array) -> Array:
    """The inverse of a Cholesky factor."""
    if on_host(lower):
        (invert,) = scipy.linalg.get_lapack_funcs(("trtri",), (lower,))
        return invert(lower.T, lower=False)[0].T  # the transpose is in LAPACK's order already
    import cupy
    import cupyx.scipy.linalg

    return cupyx.scipy.linalg.solve_triangular(lower, cupy.eye(len(lower), dtype=lower.dtype), lower=True)


def scalar(value: Array) -> Scalar:
    """The result of a reduction, as a `Scalar`."""
    return float(value) if isinstance(value, np.generic) else value


def lazy_dot(left: Array, right: Array) -> Scalar:
    return float(np.vdot(left, right)) if on_host(left) else (left * right).sum()


def dot(left: Array, right: Array) -> float:
    return float(lazy_dot(left, right))


def row_dots(left: Array, right: Array) -> Array:
    """The inner products along the last axis. CuPy has no vecdot."""
    return np.vecdot(left, right) if on_host(left) else (left * right).sum(axis=-1)


def sum_of_products(left: Array, right: Array, axes: Sequence[int], summed: int) -> Array:
    """`left` times `right`, which lies along the ascending `axes` of `left`, summed over one axis."""
    every = range(left.ndim)
    if on_host(left):
        return np.einsum(left, list(every), right, list(axes), [axis for axis in every if axis != summed])
    # CuPy's einsum would copy both transposed, and then run one tiny GEMM for each entry of the result.
    return (left * right.reshape([left.shape[axis] if axis in axes else 1 for axis in every])).sum(axis=summed)


def pieces(size: int, longest: int) -> list[slice]:
    """`size` indices in the fewest runs of about equal length."""
    length = -(-size // -(-size // max(longest, 1))) if size else 1
    return [slice(start, start + length) for start in range(0, size, length)]


def cached_runs(array: Array) -> list[slice]:
    """Runs of the flattened `array` whose temporaries stay in a CPU's cache. A GPU takes all at once."""
    return pieces(array.size, CACHED_RUN if on_host(array) else array.size)


def along(vector: Array, axis: int, ndim: int) -> Array:
    """`vector` shaped to broadcast along one axis of a tensor."""
    return vector.reshape([-1 if mode == axis else 1 for mode in range(ndim)])


def unfolding(tensor: Array, axis: int) -> Array:
    """The mode unfolding: one row for each index of `axis`."""
    return namespace(tensor).moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)


def open_mesh(indices: list[np.ndarray], array: Array) -> tuple[slice | Array, ...]:
    """An index into `array` for the product of index sets, made of slices where it can be: those copy nothing."""
    xp = namespace(array)
    runs = [bool((np.diff(index) == 1).all()) for index in indices]
    if runs.count(False) > 1:
        return tuple(map(xp.asarray, np.ix_(*indices)))
    pairs = zip(indices, runs, strict=True)
    return tuple(slice(int(index[0]), int(index[-1]) + 1) if run else xp.asarray(index) for index, run in pairs)
