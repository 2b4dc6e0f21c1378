"""A lazy dataset in row-major pieces of bounded size, cut so that each chunk is read as few times as possible."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr


def _chunk_lengths(data: xr.DataArray) -> dict[str, int]:
    chunks = data.chunks or [(size,) for size in data.shape]
    return {str(dim): max(sizes) for dim, sizes in zip(data.dims, chunks, strict=True)}


def cheapest_order(data: xr.DataArray, most: int) -> list[str]:
    """The array's own order if a layer of its chunks has at most `most` entries; else the thinnest layer's first."""
    layers = {dim: length * data.size // data.sizes[dim] for dim, length in _chunk_lengths(data).items()}
    dims = list(layers)
    first = dims[0] if layers[dims[0]] <= most else min(dims, key=layers.__getitem__)
    return [first, *(dim for dim in dims if dim != first)]


def slabs(data: xr.DataArray, order: Sequence[str], most: int, *, whole_rows: bool) -> Iterator[dict[str, slice]]:
    """Selections that cover `data` in the row-major `order`, each of at most `most` entries.

    With `whole_rows` the last dimension is never cut, even if it is longer than that.
    """
    sizes = [data.sizes[dim] for dim in order]
    last = len(order) - 1 - whole_rows
    cut = next((place for place in range(last) if math.prod(sizes[place + 1 :]) <= most), last)
    fits, chunk = max(1, most // math.prod(sizes[cut + 1 :])), _chunk_lengths(data)[order[cut]]
    step = fits // chunk * chunk if fits >= chunk else math.ceil(chunk / math.ceil(chunk / fits))
    for outer, start in itertools.product(np.ndindex(*sizes[:cut]), range(0, sizes[cut], step)):
        starts = [*outer, start, *[0] * (len(order) - cut - 1)]
        lengths = [*[1] * cut, step, *sizes[cut + 1 :]]
        yield {
            dim: slice(begin, min(begin + length, size))
            for dim, begin, length, size in zip(order, starts, lengths, sizes, strict=True)
        }
