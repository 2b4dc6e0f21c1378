"""Halo exchange as a Dask graph: each tile gathers the parts of its neighbours that its window covers."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from dask.delayed import Delayed

from glskf_dist.engine.plan import Cut, Plan
from glskf_dist.engine.runner import constant, task
from glskf_dist.linalg.arrays import Array, namespace, open_mesh


def _overlaps(cut: Cut) -> list[list[tuple[int, np.ndarray, np.ndarray]]]:
    """For each window: every piece that it meets, with the positions in that piece and in the window."""
    size = sum(map(len, cut.cores))
    owner, position = np.empty(size, dtype=int), np.empty(size, dtype=int)
    for piece, core in enumerate(cut.cores):
        owner[core], position[core] = piece, np.arange(len(core))
    return [
        [
            (int(piece), position[window[owner[window] == piece]], np.flatnonzero(owner[window] == piece))
            for piece in np.unique(owner[window])
        ]
        for window in cut.windows
    ]


def cut_out(array: Array, index: tuple[Any, ...]) -> Array:
    return namespace(array).ascontiguousarray(array[index])


def _assemble(parts: Sequence[Array], layout: tuple[tuple[int, ...], list[Any]]) -> Array:
    shape, places = layout
    window = namespace(parts[0]).empty(shape, dtype=parts[0].dtype)
    for part, place in zip(parts, places, strict=True):
        window[place] = part
    return window


class Halos:
    def __init__(self, plan: Plan) -> None:
        overlaps = [_overlaps(cut) for cut in plan.cuts]
        self.sources, self.layouts, self.cores = [], [], []
        for own, tile in enumerate(plan.tiles):
            sources, places = [], []
            for parts in itertools.product(*(overlaps[axis][piece] for axis, piece in enumerate(tile))):
                pieces, inside, place = zip(*parts, strict=True)
                source = int(np.ravel_multi_index(pieces, plan.grid))
                places.append(open_mesh(list(place)))
                sources.append((source, None if source == own else constant(open_mesh(list(inside)))))
                if source == own:
                    self.cores.append(constant(places[-1]))
            self.sources.append(sources)
            self.layouts.append(constant((tuple(map(len, plan.window(tile))), places)))

    @property
    def needed(self) -> bool:
        return any(len(sources) > 1 for sources in self.sources)

    def gather(self, arrays: Sequence[Delayed]) -> list[Delayed]:
        """Each tile's window of `arrays`. Strips are cut where they live, so that only they cross the network."""
        windows = []
        for sources, layout in zip(self.sources, self.layouts, strict=True):
            parts = [arrays[tile] if index is None else task(cut_out, arrays[tile], index) for tile, index in sources]
            windows.append(task(_assemble, parts, layout) if len(parts) > 1 else parts[0])
        return windows
