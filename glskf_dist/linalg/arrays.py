"""The few places where the array library matters. All other code asks an array for its namespace."""

from typing import Any

import array_api_compat
import array_api_compat.numpy
import numpy as np

Array = Any  # a NumPy or CuPy array


def namespace(array: Array) -> Any:
    return array_api_compat.numpy if isinstance(array, np.ndarray) else array_api_compat.array_namespace(array)


def beside(host: Any, array: Array) -> Array:
    """Host values on the device of `array`, in its dtype."""
    return namespace(array).asarray(host, dtype=array.dtype)


def sparse_beside(matrix: Any, array: Array) -> Any:
    """A SciPy CSR matrix on the device of `array`, in its dtype."""
    matrix = type(matrix)((matrix.data.astype(array.dtype), matrix.indices, matrix.indptr), shape=matrix.shape)
    if array_api_compat.is_cupy_array(array):
        import cupyx.scipy.sparse

        return cupyx.scipy.sparse.csr_matrix(matrix)
    return matrix


def to_device(array: Array, device: str) -> Array:
    """`array` on the device that `solver.device` names."""
    if device == "cpu":
        return array
    import cupy

    return cupy.asarray(array)


def from_device(array: Array) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else array_api_compat.to_device(array, "cpu")


def to_host(array: Array) -> np.ndarray:
    """A float64 NumPy copy: sums across tiles in float32 would lose the digits that the prior adds."""
    return np.array(from_device(array), dtype=np.float64)


def cosine_transform(array: Array, axis: int, inverse: bool = False) -> Array:
    """The orthonormal DCT-II along one axis."""
    if array_api_compat.is_cupy_array(array):
        from cupyx.scipy import fft
    else:
        from scipy import fft
    return (fft.idct if inverse else fft.dct)(array, axis=axis, norm="ortho")


def dot(left: Array, right: Array) -> float:
    return float(namespace(left).vdot(left, right))


def along(vector: Array, axis: int, ndim: int) -> Array:
    """`vector` shaped to broadcast along one axis of a tensor."""
    return vector.reshape([-1 if mode == axis else 1 for mode in range(ndim)])


def unfolding(tensor: Array, axis: int) -> Array:
    """The mode unfolding: one row for each index of `axis`."""
    return namespace(tensor).moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)


def open_mesh(indices: list[np.ndarray]) -> tuple[Any, ...]:
    """An index for the product of index sets, made of slices where it can be: those copy nothing."""
    runs = [bool((np.diff(index) == 1).all()) for index in indices]
    if runs.count(False) > 1:
        return np.ix_(*indices)
    return tuple(slice(index[0], index[-1] + 1) if run else index for index, run in zip(indices, runs, strict=True))
