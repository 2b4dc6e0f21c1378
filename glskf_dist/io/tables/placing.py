"""Put readings in their entries of the grid, a part at a time, and settle those that share an entry."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from glskf_dist.io.tables.grid import Grid
from glskf_dist.io.tables.stamps import DAY

CHUNK_ENTRIES = 2**21
CHUNKS_A_PART = 4
SAMPLED = 2**20


class Spill:
    """Readings that wait on disk, so that memory holds one batch or one part of the grid, however many rows there are.

    It is a file of records, each a few arrays of one length.
    """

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


def chunk_shape(sensors: int, grid: Grid) -> tuple[int, int]:
    """Whole days, a week or more if they fit, by as many sensors as give about CHUNK_ENTRIES."""
    day = DAY // grid.step if grid.unit == "us" and DAY % grid.step == 0 and grid.step * CHUNK_ENTRIES >= DAY else 1
    days = min(max(7, CHUNK_ENTRIES // (sensors * day)), CHUNK_ENTRIES // day)
    steps = min(grid.size, days * day)
    rows = -(-sensors // max(1, round(sensors * steps / CHUNK_ENTRIES)))
    return rows, steps


@dataclass
class Tally:
    """What became of the readings of one variable."""

    observed: int = 0
    moved: int = 0  # readings whose stamp was off the grid
    repeats: int = 0  # readings after the first in an entry
    conflicts: int = 0  # entries whose readings differ
    conflict: tuple[int, int, float, float] | None = None  # of the worst sensor: its row, step, least and greatest
    conflicted: set[int] = field(default_factory=set)  # sensors
    worst: float = 0  # the greatest share of a sensor's entries in one part that are conflicts, if they are not few
    values: list[np.ndarray] = field(default_factory=list)  # a sample, and the extremes


class Placing:
    """Sorts the readings of one variable into parts of `rows` sensors x `steps`, each of which fits in memory."""

    def __init__(self, grid: Grid, sensors: int, dtype: np.dtype, folder: Path, mark_gaps: bool) -> None:
        """With `mark_gaps`, an entry that has a row but no reading becomes +inf."""
        self.grid = grid
        self.mark_gaps = mark_gaps
        self.dtype = dtype
        self.tally = Tally()
        self.shape = sensors, grid.size
        self.chunks = chunk_shape(sensors, grid)
        self.rows = self.chunks[0]
        self.steps = min(grid.size, CHUNKS_A_PART * self.chunks[1])
        self.across = -(-grid.size // self.steps)
        self.parts = [Spill(folder / f"part-{n}") for n in range(-(-sensors // self.rows) * self.across)]
        self.gaps = [Spill(folder / f"gaps-{number}") for number in range(len(self.parts))]

    def sort(self, spill: Spill, rows: np.ndarray) -> None:
        """Deal the readings out to the parts. `rows` has each sensor's row in the store."""
        down, row = np.divmod(rows, self.rows)
        first_part, first_entry = (down * self.across).astype(np.int32), (row * self.steps).astype(np.int32)

        def deal(sensors: np.ndarray, slots: np.ndarray, values: np.ndarray, spills: list[Spill]) -> None:
            along = slots // self.steps
            parts = first_part.take(sensors) + along
            entries = first_entry.take(sensors) + slots - along * self.steps
            counts = np.bincount(parts)
            if np.count_nonzero(counts) > 1:
                by_part = np.argsort(parts.astype(np.min_scalar_type(len(spills))), kind="stable")
                entries = entries.take(by_part)
                values = values.take(by_part)
            ends = np.cumsum(counts)
            for part in np.flatnonzero(counts):
                span = slice(ends[part] - counts[part], ends[part])
                spills[part].append(entries[span], values[span])

        for sensors, times, values in spill:
            if (gaps := np.isnan(values)).any():
                if self.mark_gaps:
                    deal(sensors[gaps], self.grid.slots(times[gaps]).astype(np.int32), values[gaps], self.gaps)
                sensors, times, values = (array[~gaps] for array in (sensors, times, values))
            slots = self.grid.slots(times)
            self.tally.moved += int(np.count_nonzero(self.grid.times(slots) != times))
            deal(sensors, slots.astype(np.int32), values, self.parts)

    def filled(self, rule: str) -> Iterator[tuple[tuple[slice, slice], np.ndarray]]:
        """Each part that has readings, with its region of the grid."""
        for number, (part, gaps) in enumerate(zip(self.parts, self.gaps, strict=True)):
            if not part.records and not gaps.records:
                continue
            top = number // self.across * self.rows
            left = number % self.across * self.steps
            flat = np.full(self.rows * self.steps, np.nan, self.dtype)
            for entries, values in part:
                flat[entries] = values
            observed = flat.size - int(np.count_nonzero(np.isnan(flat)))
            if repeats := sum(length for length, _ in part.records) - observed:
                self._settle(flat, part, rule, top, left)
            self.tally.observed += observed
            self.tally.repeats += repeats
            stride = max(1, self.shape[0] * self.shape[1] // SAMPLED) | 1
            self.tally.values += [flat[::stride].copy(), np.array([np.fmin.reduce(flat), np.fmax.reduce(flat)])]
            for entries, _ in gaps:
                flat[entries[np.isnan(flat[entries])]] = np.inf
            part.remove()
            gaps.remove()
            block = flat.reshape(self.rows, self.steps)[: self.shape[0] - top, : self.shape[1] - left]
            yield (slice(top, top + len(block)), slice(left, left + block.shape[1])), block

    def _settle(self, flat: np.ndarray, part: Spill, rule: str, top: int, left: int) -> None:
        """Equal readings keep their value to the bit. Differing ones follow `rule`."""
        differs = np.zeros(flat.size, bool)
        for entries, values in part:
            differs[entries[flat[entries] != values]] = True
        if not len(disputed := np.flatnonzero(differs)):
            return
        total, count, chosen = np.zeros((3, len(disputed)))
        least, most = np.full(len(disputed), np.inf), np.full(len(disputed), -np.inf)
        for entries, values in part:
            involved = differs[entries]
            places, values = np.searchsorted(disputed, entries[involved]), values[involved].astype(float)
            backward = slice(None, None, -1 if rule == "last" else 1)
            met, firsts = np.unique(places[backward], return_index=True)
            new = (count[met] == 0) | (rule == "last")
            chosen[met[new]] = values[backward][firsts[new]]
            np.add.at(total, places, values)
            np.add.at(count, places, 1.0)
            np.minimum.at(least, places, values)
            np.maximum.at(most, places, values)
        flat[disputed] = chosen if rule in ("first", "last") else total / count
        rows, steps = np.divmod(disputed, self.steps)
        self.tally.conflicts += len(disputed)
        sensors, counts = np.unique(rows, return_counts=True)
        entries = np.count_nonzero(~np.isnan(flat.reshape(self.rows, self.steps)[sensors]), axis=1)
        shares = np.where(counts > 4, counts / entries, 0)
        self.tally.conflicted.update((sensors + top).tolist())
        if self.tally.conflict is None or shares.max() > self.tally.worst:
            first = np.searchsorted(rows, sensors[shares.argmax()])
            self.tally.conflict = top + rows[first], left + steps[first], least[first], most[first]
            self.tally.worst = float(shares.max())
