"""Readings wait on disk, so that memory holds one batch or one part of the grid, however many rows there are."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np


class Spill:
    """A file of records, each a few arrays of one length."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.records: list[tuple[int, tuple[np.dtype, ...]]] = []

    def append(self, *arrays: np.ndarray) -> None:
        with self.path.open("ab") as file:
            for array in arrays:
                file.write(np.ascontiguousarray(array).data)
        self.records.append((len(arrays[0]), tuple(array.dtype for array in arrays)))

    def __iter__(self) -> Iterator[list[np.ndarray]]:
        if self.records:
            with self.path.open("rb") as file:
                for length, dtypes in self.records:
                    yield [np.fromfile(file, dtype, length) for dtype in dtypes]

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
