"""Where arrays wait between tasks: in the workers' memory while they fit, and else in files."""

import atexit
import copy
import itertools
import math
import tempfile
import weakref
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from glskf_dist.linalg.backend import Array, from_device, to_device
from glskf_dist.linalg.threads import allowance
from glskf_dist.runtime.affinity import OnTile, PinnedExecutor
from glskf_dist.runtime.budget import Budget
from glskf_dist.runtime.executor import Executor
from glskf_dist.runtime.regrid import Blocks, Regrid, runs_of
from glskf_dist.runtime.tasks import Call, as_array, call, chunks_of
from glskf_dist.solver.cp import Contraction
from glskf_dist.solver.tile import LocalState
from glskf_dist.storage.files import Folder
from glskf_dist.storage.scratch import scratch_folder

# The keys are written into the files of checkpoints, and so never change.
KINDS: dict[str, type[LocalState | Contraction]] = {"Local": LocalState, "Contraction": Contraction}
SLAB_ENTRIES = 2**22  # up to which small chunks are merged
MAX_TASKS_A_CHUNK = 4  # with more, an array is worth a file for each chunk
THREADED_ENTRIES = 2**15  # threads on smaller tiles would mostly wait for the interpreter's lock

Stored = Array | LocalState | Contraction


class Tiles(list[object]):
    """One call, future or value for each tile, in the plan's order."""

    @classmethod
    def product(cls, by_mode: Iterable[Iterable[object]]) -> "Tiles":
        """For each tile, the tuple of what `by_mode` holds for its piece of each mode."""
        return cls(itertools.product(*by_mode))


def _save(folder: Folder, name: str, value: Stored) -> None:
    parts = [part for part in value if part is not None] if isinstance(value, tuple) else [value]
    kind = next((kind for kind, known in KINDS.items() if isinstance(value, known)), "ndarray")
    folder.write(name, {"kind": kind}, [from_device(part) for part in parts])


def _load(folder: Folder, name: str, device: str) -> Stored:
    header, arrays = folder.read(name)
    arrays = [to_device(array, device) for array in arrays]
    return KINDS[header["kind"]](*arrays) if header["kind"] in KINDS else arrays[0]


def _sees(folder: Folder, name: str) -> bool:
    return name in folder.names()


def is_shared(folder: Folder, executor: Executor) -> bool:
    """Whether every worker sees what the driver writes there."""
    if not executor.client:
        return True
    name = f"probe-{uuid4().hex}"
    folder.write(name, {})
    try:
        return all(executor.on_each_worker(_sees, folder, name))
    finally:
        folder.remove(name)


@cache
def _process_folder(parent: Path) -> Path:
    parent.mkdir(parents=True, exist_ok=True)
    stack = ExitStack()
    atexit.register(stack.close)
    return stack.enter_context(scratch_folder(parent))


def temporary_folder() -> Folder:
    """A new folder that lasts until this process ends, since a lazy result may read it at any time."""
    parent = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    return Folder(_process_folder(Path(parent)) / uuid4().hex)


def _slabs(array: da.Array) -> da.Array:
    """Small chunks merged with their neighbours, so that a file or a task is worth its cost."""
    chunks = list(array.chunks)
    for axis in reversed(range(array.ndim)):
        merged = max(1, SLAB_ENTRIES // math.prod(map(max, chunks)))
        chunks[axis] = tuple(np.add.reduceat(chunks[axis], np.arange(0, len(chunks[axis]), merged)).tolist())
    return array.rechunk(tuple(chunks), method="tasks")


class TileStore:
    """Holds the arrays of each tile between tasks, and moves them between one blocking of a tensor and another.

    Args:
        executor: Where the tasks run.
        scratch: With this folder, everything waits in files, and nothing stays on a worker between tasks.
        device: Where a tile is computed on, "cpu" or "cuda".
    """

    def __init__(self, executor: Executor, scratch: Folder | None = None, device: str = "cpu") -> None:
        pinned = device != "cpu" and executor.client and not scratch
        self.executor = PinnedExecutor(executor) if pinned else executor
        self.scratch = scratch
        self.device = device

    def on_threads(self, entries: int, dtype: str) -> "TileStore":
        """This store for windows of `entries`. With no cluster, it solves as many at once as cores and memory allow."""
        if self.executor.client or self.device != "cpu" or entries < THREADED_ENTRIES:
            return self
        threaded = copy.copy(self)
        threads = min(allowance.threads or 1, Budget.of(self.executor, dtype).windows_at_once(entries))
        threaded.executor = Executor(threads=threads)
        return threaded

    def on_tile(self, tile: int, tiles: int, function: Callable[..., object], *arguments: object) -> Call:
        """A call on one of so many tiles. If they stay on GPUs, it runs where that tile is."""
        if isinstance(self.executor, PinnedExecutor):
            function = OnTile(function, tile, tiles)
        return call(function, *arguments)

    def _fresh(self, lasting: bool) -> Folder:
        """A new folder. Unless it is `lasting`, it goes when the last call that reads it does."""
        assert self.scratch
        name = uuid4().hex
        folder = self.scratch / name
        if not lasting:
            weakref.finalize(folder, self.scratch.remove, name)
        return folder

    def persist_if_room(self, items: Sequence[object]) -> Tiles:
        """Hold the results of `items` if tiles stay in memory. Else they are computed anew at each use."""
        return Tiles(items if self.scratch else self.executor.persist(items))

    def materialise(self, items: Sequence[object]) -> Tiles:
        """Compute `items` once, and hold the results in memory or in files."""
        return self.save(items, self._fresh(lasting=False)) if self.scratch else self.persist_if_room(items)

    def save(self, items: Sequence[object], folder: Folder, doing: str | None = None) -> Tiles:
        """Write those of `items` that `folder` lacks. What is returned depends on the files alone."""
        present = folder.names()
        missing = [(index, item) for index, item in enumerate(items) if str(index) not in present]
        saves = [self.on_tile(index, len(items), _save, folder, str(index), item) for index, item in missing]
        self.executor.compute(*saves, doing=doing)
        return self.load(folder, len(items))

    def load(self, folder: Folder, count: int) -> Tiles:
        """The `count` tiles that `save` wrote to `folder`."""
        loads = [self.on_tile(tile, count, _load, folder, str(tile), self.device) for tile in range(count)]
        return self.persist_if_room(loads)

    def move(
        self,
        regrid: Regrid,
        blocks: Sequence[object],
        dtype: DTypeLike,
        doing: str | None = None,
        lasting: bool = False,
    ) -> Tiles:
        """The targets of `regrid`, from its source `blocks`. If `lasting`, their files last as long as `scratch`."""
        if not self.scratch:
            return Tiles(regrid.in_memory(blocks))
        folder = self._fresh(lasting)
        self.executor.compute(*regrid.writes(blocks, folder), doing=doing)
        return Tiles(regrid.reads(folder, dtype))

    def blocks(self, array: da.Array, targets: Blocks, doing: str | None = None, lasting: bool = False) -> Tiles:
        """The blocks `targets` of a Dask array."""
        array = _slabs(array)
        return self.move(Regrid(runs_of(array.chunks), targets), chunks_of(array)[0], array.dtype, doing, lasting)

    def settle(self, array: da.Array) -> da.Array:
        """`array` for many passes. Out of core, one whose chunks take many tasks is computed once, into files."""
        if not self.scratch:
            return array
        (chunks,) = chunks_of(array)
        if len(chunks[0].graph) <= MAX_TASKS_A_CHUNK * len(chunks):
            return array
        own = runs_of(array.chunks)
        files = self.move(Regrid(own, own), chunks, array.dtype, "arranging", lasting=True)
        return as_array(files, array.chunks, array.dtype)

    def rechunk(self, array: da.Array, chunks: tuple[tuple[int, ...], ...], lasting: bool = True) -> da.Array:
        """Rechunk, through files if need be: from a chunk a sensor to one a day, Dask would hold it all."""
        spanned = math.prod(-(-max(own) // max(new)) for own, new in zip(array.chunks, chunks, strict=True))
        if not self.scratch or (spanned == 1 and array.npartitions <= 4 * math.prod(map(len, chunks))):
            return array.rechunk(chunks, method="tasks")
        return as_array(self.blocks(array, runs_of(chunks), "rechunking", lasting), chunks, array.dtype)
