"""Which columns name the sensor.

An id must tell apart rows that share a time and differ in their readings. Such rows are said to clash. Names count only
where no rows clash, or where several sets of columns do equally well.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from glskf_dist.errors import InputError
from glskf_dist.io.tables import vocabulary
from glskf_dist.io.tables.detect.changes import Pattern, is_regular, pattern_of
from glskf_dist.io.tables.detect.sample import FEW_ROWS, Sample, at_ends, combined
from glskf_dist.io.tables.stamps import HOUR, NONE
from glskf_dist.io.tables.table import fold
from glskf_dist.io.tables.times import TimeColumns

MAX_PARTS = 4
BEAM = 8  # the sets of columns that are tried with one more
SEARCHED_ROWS = 20_000
FEW_LANES = 8  # an id with no more values may only tell apart the lanes of one site


@dataclass(frozen=True)
class Key:
    """How well some columns tell the rows apart.

    Attributes:
        sensors: The sensor of each row, numbered from 0.
        count: The number of sensors.
        entries: The number of different pairs of a sensor and a time.
        clashes: The rows whose readings differ from those of another in the same entry.
        density: The share of the times at which a sensor has a row, from its first to its last.
    """

    columns: frozenset[int]
    sensors: np.ndarray
    count: int
    entries: int
    clashes: int
    density: float


class IdSearch:
    """The search for the id among the `free` columns. `values` hold the readings, as far as that is known.

    `by_day` says that the values are the slots of a day or another period, so that no other column holds readings.
    """

    def __init__(self, sample: Sample, time: TimeColumns, free: list[int], values: list[int], by_day: bool) -> None:
        self.sample = sample
        self.time = time
        self.values = values
        self.by_day = by_day
        self.free = at_ends(free)
        self.rank = {column: vocabulary.id_rank(sample.names[column]) for column in self.free}
        usable = [c for c in self.free if sample.kind(c) == "text" or (sample.kind(c) == "number" and self.rank[c])]
        self.plausible = [c for c in usable if not (sample.names[c] and vocabulary.describes_readings(sample.names[c]))]
        self.plausible.sort(key=lambda column: (-self.rank[column], sample.kind(column) != "text"))
        whole = [c for c in self.free if sample.is_whole(c) and not vocabulary.describes_readings(sample.names[c])]
        self.candidates = list(dict.fromkeys(self.plausible + whole))
        self.numbers = {c for c in self.free if sample.kind(c) == "number" and c not in self.plausible}
        self.rows = _whole_times(sample.times(time))
        self.moments, self.steps = np.unique(sample.times(time)[self.rows], return_inverse=True)
        self.by_time = np.argsort(sample.times(time), kind="stable")[np.count_nonzero(sample.times(time) == NONE) :]
        self.key = cache(self._key)
        self.readings = cache(self._readings)

    def find(self, measures: int, is_settled: bool = False) -> list[int]:
        """The columns of the id, if there is one.

        Args:
            measures: The number of columns that could hold the readings.
            is_settled: The archive's earlier files had no id, so only clashes or a name can show one.
        """
        if not len(self.rows):
            return [column for column in self.plausible if self.rank[column] > 1][:1]
        key = self._best(frozenset(), measures)
        key = self._with_places(key, measures) if key.clashes > 4 else key
        ids = [self._lasting(key, column) for column in self._in_order(key.columns)]
        if not ids and not self.sample.reading.id_from:
            ids = self._named(measures) or ([] if is_settled else self._one_after_another([], measures))
            ids = ids or self._constant(measures)
        elif ids and max(self.rank[column] for column in ids) < 2:
            # Stations that were counted one after another never clash, though their lanes do.
            named = [c for c in self.plausible if self.rank[c] > 2 and self.key(key.columns | {c}).count > key.count]
            ids = (named[:1] or (self._one_after_another(ids, measures) if key.count <= FEW_LANES else [])) + ids
        self.check(ids, measures)
        return ids

    def check(self, ids: list[int], measures: int) -> None:
        """Refuse `ids` if a further column tells apart rows that they would merge."""
        if self.sample.reading.duplicates or not len(self.rows):
            return
        key = self.key(frozenset(ids))
        if key.clashes <= 4:
            return
        best = self._best(key.columns, measures)
        more = self._in_order(best.columns - key.columns) if 4 * best.clashes < key.clashes else []
        more = (
            more
            or [column for column in self.free if column not in ids and self._is_doubtful(key, column, measures)][:1]
        )
        source = self.sample.table.source
        if more:
            name = self.sample.names[more[0]]
            is_named = vocabulary.names_time(name) or vocabulary.names_clock(name)
            is_time = is_named or self.sample.kind(more[0]) in ("clock", "stamp")
            flags = self.sample.as_option("--time", self.time.columns + more[:1])
            flags = flags if is_time else self.sample.as_option("--id", ids + more)
            raise InputError(
                f"rows of {source} that share a sensor and a time differ in {self.sample.listed(more)}; "
                f"pass {flags}, unless they are repeats for --duplicates to merge"
            )
        if self.sample.reading.step and 4 * key.clashes > len(self.rows):  # the merging of steps would hide them
            raise InputError(
                f"many rows of {source} share a sensor and a time, and differ; check --id, --id-from and --time, "
                "unless they are repeats for --duplicates to merge"
            )

    def _with_places(self, key: Key, measures: int) -> Key:
        """Where ids leave rows that clash, a milepost, a depth or a latitude may tell those apart."""
        sample = self.sample
        places = [column for column in self.numbers if 4 * sample.distinct([column]) <= sample.rows]
        coordinates = [column for column in places if fold(sample.names[column]) in vocabulary.COORDINATES]
        places = [c for c in places if not sample.is_whole(c) and not vocabulary.describes_readings(sample.names[c])]
        if not places and not coordinates:
            return key
        self.candidates = list(dict.fromkeys(self.candidates + sorted(places + coordinates)))
        longer = self._best(frozenset(), measures + len(coordinates))
        return key if longer.clashes else longer

    def _lasting(self, key: Key, column: int) -> int:
        """The number beside the label `column`, if a few sensors kept it while they were renamed; or else `column`."""
        sample = self.sample
        for other in self.candidates if sample.kind(column) == "text" else ():
            if sample.is_whole(other) and (self.rank[other] or min(map(len, sample.cells(other))) > 2):
                numbered = self.key(key.columns - {column} | {other})
                is_coarser = self.key(key.columns | {other}).count == key.count > numbered.count >= 0.7 * key.count
                if is_coarser and numbered.entries == key.entries:
                    return other
        return column

    def _readings(self) -> np.ndarray:
        """A number for each row, which differs where the readings do. Some of the columns are enough to tell."""
        columns = self.values or [column for column in self.free if self.sample.kind(column) == "number"]
        codes = (self.sample.codes(column)[self.rows] for column in columns[:: 1 + len(columns) // 16])
        readings = combined(np.zeros(len(self.rows), np.int64), codes)
        return readings if readings.any() else np.arange(len(self.rows))

    def _key(self, columns: frozenset[int]) -> Key:
        codes = [self.sample.codes(column)[self.rows] for column in columns]
        sensors = combined(pd.factorize(self.sample.owners[self.rows])[0], codes)
        count = int(sensors.max()) + 1
        entries = combined(sensors, [self.steps])
        size = int(entries.max()) + 1
        clashing = np.zeros(0, int)
        if size < len(entries):
            one = np.empty(size, np.int64)
            one[entries] = self.readings()
            clashing = self.moments[self.steps[one[entries] != self.readings()]]
        # Rows within one hour of a longer span clash because the clocks went back.
        if len(clashing) and np.ptp(clashing) < HOUR and np.ptp(self.moments) > 4 * HOUR:
            clashing = clashing[:0]
        first = np.full(count, len(self.moments))
        last = np.zeros(count, int)
        np.minimum.at(first, sensors, self.steps)
        np.maximum.at(last, sensors, self.steps)
        return Key(columns, sensors, count, size, len(clashing), size / float((last - first + 1).sum()))

    def _best(self, given: frozenset[int], measures: int) -> Key:
        """The columns that, with those `given`, leave the fewest clashes, each of them a credible part of an id."""
        found = [self.key(given)]
        beam = found if found[0].clashes else []
        candidates = [column for column in self.candidates if measures > 1 or self.values or column in self.plausible]
        for _ in range(MAX_PARTS):
            level: dict[frozenset[int], Key] = {}
            for parent in beam:
                longer = (self.key(parent.columns | {column}) for column in candidates)
                level |= {key.columns: key for key in longer if key.clashes < parent.clashes and self._has_rows(key)}
            credible = [k for k in level.values() if all(self._is_part(k, c, measures) for c in k.columns - given)]
            found += credible
            best = min(found, key=self._merit)
            top_rank = max((self._rank_of(key) for key in level.values()), default=0)
            if best.entries == len(self.rows) and self._rank_of(best) >= top_rank:
                break
            unlike = {(key.count, key.clashes): key for key in reversed(level.values()) if key.clashes}
            beam = sorted(unlike.values(), key=lambda k: (-self._rank_of(k), -round(k.density, 1), k.clashes))[:BEAM]
            beam += [best] if best.clashes and best.columns in level else []
        best = min(found, key=self._merit)
        return min(
            (key for key in found if (key.entries, key.count) == (best.entries, best.count)), key=self._plainness
        )

    def _rank_of(self, key: Key) -> int:
        """The best rank among the names, if it is that of an id."""
        return max((self.rank[column] for column in key.columns if self.rank.get(column, 0) > 1), default=0)

    def _merit(self, key: Key) -> tuple[int, ...]:
        """A number outlasts a label, and two arcs may lie on one street, so on a tie numbers beat text."""
        texts = sum(self.sample.kind(column) == "text" for column in key.columns)
        return key.clashes, -key.entries, -self._rank_of(key), len(key.columns), texts, key.count

    def _plainness(self, key: Key) -> tuple[int, ...]:
        """Of keys with the same sensors: the shortest, the likeliest by name, or the leftmost with a plain partner."""
        first, *rest = self._in_order(key.columns) or [-1]
        if not rest:
            return 0, self.candidates.index(first) if first in self.candidates else 0
        return len(rest), first not in self.plausible, first, self.key(frozenset(rest)).count

    def _in_order(self, columns: frozenset[int]) -> list[int]:
        return sorted(columns, key=lambda column: (len(columns) == 2 and column not in self.plausible, column))

    def _has_rows(self, key: Key) -> bool:
        """A sensor has several rows, and a row's own number or total has one. A single time cannot show which it is."""
        if not self.values and self.numbers and self.numbers <= key.columns:
            return False  # no column would be left for the readings
        if 2 * key.count <= len(self.rows) or (self._rank_of(key) == 3 and len(key.columns) == 1):
            return True
        before_slots = range(min(self.values)) if self.by_day else ()
        numbers_rows = key.count == len(self.rows) and all(map(self.sample.is_whole, key.columns))
        is_short = len(self.moments) == 1 or (
            not numbers_rows and (len(self.moments) == 2 or len(self.rows) < FEW_ROWS)
        )
        return is_short and all(column in self.plausible or column in before_slots for column in key.columns)

    def _is_part(self, key: Key, column: int, measures: int) -> bool:
        """Whether `column` splits sensors into ones that run side by side, as lanes do and kinds of weather do not."""
        rest = self.key(key.columns - {column})
        parted = rest.clashes - key.clashes
        if parted <= 0 or self.rank[column] > 2:
            return parted > 0
        is_complete = key.clashes <= parted / 10
        if column in self.plausible:
            is_steady = is_complete or key.density >= 0.7 or self.rank[column] > 1
        else:
            is_steady = is_complete and key.density >= 0.25
        # The rows that move to a new sensor should mostly be those that shared a time.
        largest = np.zeros(rest.count, int)
        np.maximum.at(largest, rest.sensors, np.bincount(key.sensors)[key.sensors])
        moved = len(self.rows) - int(largest.sum())
        is_parallel = parted >= moved / 5 or key.entries - rest.entries >= moved / 2
        # Sensors that seldom overlap may still have unbroken records, or be all that explains the clashes.
        explains = not key.clashes and parted > 4 and measures == 1 and column in self.plausible
        is_main = not self._rank_of(rest) and (key.density >= 0.8 or explains or self.rank[column] > 1)
        return is_steady and (is_parallel or is_main)

    def _is_doubtful(self, key: Key, column: int, measures: int) -> bool:
        """Whether a column that was not taken for a part of the id would end the clashes all the same."""
        longer = self.key(key.columns | {column})
        if longer.clashes > key.clashes / 20 or 2 * longer.count > len(self.rows) or 100 * key.clashes < len(self.rows):
            return False
        return measures == 1 if column in self.plausible else self._is_part(longer, column, measures)

    def _pattern(self, column: int, shortest: int) -> Pattern:
        return pattern_of(self.sample, column, self.by_time, self.sample.times(self.time)[self.by_time], shortest)

    def _is_regular(self) -> bool:
        return is_regular(self.sample.times(self.time)[self.by_time])

    def _named(self, measures: int) -> list[int]:
        """The column that is named like an id, where no rows clash."""
        sample = self.sample
        for column in (column for column in self.plausible if self.rank[column] > 1):
            is_text = sample.kind(column) == "text"
            has_rows = sample.distinct([column]) <= max(2, sample.rows / 2)
            if self.rank[column] > 2 and ((is_text and has_rows) or sample.rows < FEW_ROWS):
                return [column]
            leaves_readings = is_text or self.values or measures > 1
            if has_rows and leaves_readings and (self._pattern(column, 2) != "restless" or not self._is_regular()):
                return [column]
        return []

    def _constant(self, measures: int) -> list[int]:
        """The likeliest key that never changes, as in the file of one sensor, if some text is among them."""
        constant = [column for column in self.plausible if not np.ptp(self.sample.codes(column)[self.by_time])]
        has_text = any(self.sample.kind(column) == "text" for column in constant)
        return constant[:1] if has_text and (measures == 1 or self.sample.reading.layout == "long") else []

    def _possible_ids(self, measures: int) -> list[int]:
        """The columns of text and of whole numbers that could name sites, without those named like their fellows."""
        sample = self.sample
        shapes = Counter(vocabulary.shape_of(sample.names[column]) for column in self.free if column in self.numbers)

        def is_code(column: int) -> bool:
            is_alone = shapes[vocabulary.shape_of(sample.names[column])] < 2 or sample.names[column].isdecimal()
            is_spare = bool(self.values) or measures > 1
            return is_alone and is_spare and all(cell.removesuffix(".0").strip("0") for cell in sample.cells(column))

        return [column for column in self.candidates if sample.kind(column) == "text" or is_code(column)]

    def steady(self, ids: list[int], measures: int) -> dict[int, str]:
        """The columns that could name sites beside `ids`, but have one value in the sample; each with that value."""
        reading = self.sample.reading
        if reading.id or reading.id_from or reading.layout == "wide":
            return {}
        if any(self.rank[c] > 1 for c in ids):
            return {}
        columns = [c for c in self._possible_ids(measures) if c not in ids and len(set(self.sample.cells(c))) == 1]
        return {column: self.sample.cells(column)[0] for column in columns if self.sample.distinct([column]) == 1}

    def _one_after_another(self, ids: list[int], measures: int) -> list[int]:
        """The column that names sites which never share a time, beside the `ids` of their lanes."""
        sample = self.sample
        columns = [column for column in self._possible_ids(measures) if column not in ids]
        # Two sensors may lie on one street, so the column with more values comes first.
        for column in sorted(columns, key=lambda column: -sample.distinct([column])):
            is_text = sample.kind(column) == "text"
            is_alone = bool(self.values) or measures <= 1 + (not is_text)  # one column is left for the readings
            # A few readings may be equal by chance, and a text may change with every day's row.
            pattern = self._pattern(column, (2 if self.by_day else 6) // (2 if is_text else 1))
            if pattern == "interleaved":
                is_first = is_text or self.values or column < self.time.dates[0]
                if ids or not is_alone or not is_first or max(map(len, sample.cells(column))) < 3 - 2 * is_text:
                    continue
                if not self._is_regular():
                    return [column]
                if not self.by_day:
                    raise self._doubt(column, ids)
            has_rows = 2 * sample.distinct([column]) <= sample.rows
            is_shown = pattern == "visits" or (pattern == "runs" and self.by_day)
            if is_shown and has_rows and (is_alone or ids or self.rank[column]):
                return [column]
            # Many columns of readings are sensors themselves, and text beside them describes the rows.
            if pattern == "visits" or (pattern in ("runs", "rounds") and (ids or measures <= FEW_ROWS)):
                raise self._doubt(column, ids)
        return []

    def _doubt(self, column: int, ids: list[int]) -> InputError:
        sample = self.sample
        otherwise = sample.as_option("--id", ids) or ("--id-from file" if self.by_day else "--layout wide")
        return InputError(
            f'"{sample.names[column]}" in {sample.table.source} may name sensors that never share a time; '
            f"if so pass {sample.as_option('--id', [column, *ids])}, and if it only describes the rows, {otherwise}"
        )


def _whole_times(times: np.ndarray) -> np.ndarray:
    """About SEARCHED_ROWS rows: all those of some of the times."""
    rows = np.flatnonzero(times != NONE)
    if len(rows) <= SEARCHED_ROWS:
        return rows
    codes, moments = pd.factorize(times[rows])
    count = max(FEW_ROWS, len(moments) * SEARCHED_ROWS // len(rows))
    return rows[np.random.default_rng(0).permutation(len(moments))[codes] < count]
