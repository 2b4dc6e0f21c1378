"""The memory that a run has, and what the solver needs of it."""

from dataclasses import dataclass

import numpy as np
from dask.utils import format_bytes
from distributed.system import MEMORY_LIMIT

from glskf_dist.engine.runner import Runner

TILE_ENTRIES = 2**22  # a larger tile is no faster
BASE_BYTES = 250e6  # the interpreter and the libraries
WORKING_SHARE = 0.7  # Dask pauses a worker at 0.8 of its limit
RESIDENT_SHARE = 0.4  # and starts to spill at 0.6
WORKING_ARRAYS = 36  # of a tile's size, at the peak of its local solve
RESIDENT_ARRAYS = 25  # kept for each tile between tasks


@dataclass(frozen=True)
class Budget:
    workers: int
    threads: int  # of the busiest worker
    memory: int  # of the smallest worker, in bytes
    itemsize: int

    @classmethod
    def of(cls, runner: Runner, dtype: str) -> "Budget":
        itemsize = np.dtype(dtype).itemsize
        if not runner.client:
            return cls(1, 1, MEMORY_LIMIT, itemsize)
        workers = runner.workers().values()
        memory = min(worker["memory_limit"] or MEMORY_LIMIT // len(workers) for worker in workers)
        return cls(len(workers), max(worker["nthreads"] for worker in workers), int(memory), itemsize)

    def __str__(self) -> str:
        return f"{self.workers} worker(s) of {self.threads} thread(s) and {format_bytes(self.memory)}"

    @property
    def tile_entries(self) -> int:
        """The largest window that every thread can solve at once, with room to spare."""
        room = (WORKING_SHARE * self.memory - BASE_BYTES) / self.threads
        return int(np.clip(room / (WORKING_ARRAYS * self.itemsize), 2**16, TILE_ENTRIES))

    def needed(self, entries: int, tiles: int) -> int:
        """The peak of a worker on windows of `entries`, in bytes."""
        return int(BASE_BYTES + min(self.threads, tiles) * entries * WORKING_ARRAYS * self.itemsize)

    def holds(self, entries: float) -> bool:
        """Whether the tiles of so many entries can stay in the workers' memory."""
        room = self.workers * RESIDENT_SHARE * (self.memory - BASE_BYTES)
        return entries * RESIDENT_ARRAYS * self.itemsize <= max(room, 2**24)
