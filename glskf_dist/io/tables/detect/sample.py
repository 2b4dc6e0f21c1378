"""Some rows of the tables that share a header, and what kind of thing each column holds."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glskf_dist.errors import InputError, unknown
from glskf_dist.io.options import ReadOptions
from glskf_dist.io.tables import vocabulary
from glskf_dist.io.tables.numbers import is_gap, is_number
from glskf_dist.io.tables.stamps import NONE, clock_of, is_clock, is_stamp
from glskf_dist.io.tables.table import Table, as_text, fold, listed, tidy
from glskf_dist.io.tables.times import TimeColumns

ROWS = 100_000
SEARCHED_COLUMNS = 40  # at each end of a wide table
CELLS = 60  # by which a column's kind is judged
FEW_ROWS = 12  # in so few, no pattern shows
FEW_VALUES = 5  # a status has no more
FRACTION = re.compile(r"[.,]\d*[1-9]")
DOTTED_CLOCK = re.compile(r"\d\d?\.\d\d\.\d\d")

Piece = tuple[str, list[pa.Array]]  # the id that a file's name gives, and some rows of its columns


class Sample:
    """Rows of one or more files. `table` is the first of them, and `owners` numbers the ids that their names give."""

    def __init__(self, table: Table, pieces: Sequence[Piece], reading: ReadOptions) -> None:
        self.table = table
        self.names = table.names
        self.reading = reading
        by_column = zip(*(columns for _, columns in pieces), strict=True)
        self.columns = [parts[0] if len(parts) == 1 else pa.concat_arrays(parts) for parts in by_column]
        self.rows = len(self.columns[0])
        owners = pd.factorize(np.array([owner for owner, _ in pieces]))[0]
        self.owners = np.repeat(owners, [len(columns[0]) for _, columns in pieces])
        self._gaps = {fold(text) for text in reading.missing}
        count = min(self.rows, CELLS if len(self.names) < 200 else CELLS // 6)
        self._scattered = pa.array(np.sort(np.random.default_rng(0).choice(self.rows, count, replace=False)))
        self.cells = cache(self._cells)
        self.kind = cache(self._kind)
        self.codes = cache(self._codes)
        self.numbers = cache(self._numbers)
        self.times = cache(self._times)

    def _cells(self, column: int) -> list[str]:
        """Cells from all over the sample, without the gaps."""
        present = self._present(as_text(self.columns[column].take(self._scattered)).to_pylist(), column)
        if len(present) > 3:
            return present
        return self._present(as_text(self.columns[column]).unique()[:CELLS].to_pylist(), column)

    def _present(self, cells: list[str], column: int) -> list[str]:
        present = [tidy(cell) for cell in cells if not is_gap(cell) and not (self._gaps and fold(cell) in self._gaps)]
        others = [cell for cell in present if cell != self.names[column]]
        is_marker = len(cells) > 3 and 2 * (len(present) - len(others)) > len(cells)  # and not a repeated header
        return present if is_marker else others

    def _kind(self, column: int) -> str:
        """One of stamp, clock, number, text and empty."""
        cells = self.cells(column)
        if not cells:
            return "empty"
        is_id = vocabulary.id_rank(self.names[column]) > 1  # an id such as 1-2-10 is no date
        dotted = all(DOTTED_CLOCK.fullmatch(cell) and clock_of(cell)[0] != NONE for cell in cells)
        if dotted and not is_id and not all(map(is_stamp, cells)):
            return "clock"
        if 2 * sum(map(is_number, cells)) >= len(cells) and not is_stamp(cells[len(cells) // 2]):
            return "number"
        if is_id:
            return "text"
        kinds = Counter("clock" if is_clock(cell) else "stamp" if is_stamp(cell) else "text" for cell in cells)
        return max(("stamp", "clock", "text"), key=kinds.__getitem__)

    def _codes(self, column: int) -> np.ndarray:
        """A number for each row, which is the same where the cells are."""
        return as_text(self.columns[column]).dictionary_encode().indices.to_numpy().astype(np.int64)

    def _numbers(self, column: int) -> np.ndarray:
        """Each row's number, or NaN. It is read loosely, only to judge the column by."""
        texts = pc.replace_substring(pc.utf8_trim_whitespace(as_text(self.columns[column])), ",", ".")
        plain = pc.match_substring_regex(texts, r"^-?[0-9]{1,20}(\.[0-9]+)?$")
        return pc.if_else(plain, texts, None).cast(pa.float64()).to_numpy(zero_copy_only=False)

    def _times(self, time: TimeColumns) -> np.ndarray:
        return times_of(self.columns, time, self.reading) if time.dates else np.arange(self.rows)

    def values(self, column: int) -> np.ndarray:
        """The different numbers in a column, in order."""
        numbers = self.numbers(column)
        return np.unique(numbers[~np.isnan(numbers)])

    def labels(self, column: int) -> list[str]:
        """The different cells of a column, without the gaps."""
        return self._present(as_text(self.columns[column]).unique().to_pylist(), column)

    def is_whole(self, column: int) -> bool:
        return self.kind(column) == "number" and not any(map(FRACTION.search, self.cells(column)))

    def distinct(self, columns: Sequence[int]) -> int:
        """The number of different rows, looking at these columns only."""
        return int(combined(np.zeros(self.rows, np.int64), map(self.codes, columns)).max()) + 1

    def listed(self, columns: Iterable[int], most: int = 20) -> str:
        return listed([self.names[column] for column in columns], most)

    def as_option(self, option: str, columns: Iterable[int]) -> str:
        """The flags that name these columns."""
        return " ".join(f'{option} "{self.names[column]}"' for column in columns)

    def find(self, wanted: Sequence[str], option: str, all_needed: bool = True) -> list[int]:
        """Columns by name, in any letter case. One text may hold several names with commas between.

        In a name that no column has, * stands for any text.
        """
        folded = [fold(name) for name in self.names] if wanted else []
        found: list[int] = []
        absent = []
        for text in wanted:
            for name in [text] if fold(text) in folded else text.split(","):
                places = [n for n, known in enumerate(self.names) if known == tidy(name)]
                places = places or [n for n, known in enumerate(folded) if known == fold(name)]
                if len(places) > 1:
                    raise InputError(f'{self.table.source} has {len(places)} columns called "{name}"; rename them')
                if not places and "*" in name:
                    form = ".*".join(map(re.escape, fold(name).split("*")))
                    places = [n for n, known in enumerate(folded) if re.fullmatch(form, known)]
                found += places
                absent += [] if places else [name]
        if absent and (all_needed or not found):
            raise unknown(f"{option} column of {self.table.source}", absent[0], filter(None, self.names[:200]))
        return list(dict.fromkeys(found))


def at_ends(columns: list[int]) -> list[int]:
    """Where the times and ids of a wide table are sought: they stand before or after its readings."""
    return columns[:SEARCHED_COLUMNS] + columns[SEARCHED_COLUMNS:][-SEARCHED_COLUMNS:]


def combined(first: np.ndarray, others: Iterable[np.ndarray]) -> np.ndarray:
    """Number the rows from 0, so that two have one number where they agree in all these codes."""
    for codes in others:
        first = pd.factorize(first * (int(codes.max()) + 1) + codes)[0]
    return first


def times_of(columns: Sequence[pa.Array], time: TimeColumns, reading: ReadOptions) -> np.ndarray:
    """The times of some rows, well enough to compare them: dates in doubt are read so as to lie close together."""
    doubts = []

    def read(order: str) -> np.ndarray:
        def settle(date: str) -> str:
            doubts.append(date)
            return order

        wall, offsets = time.read(columns, settle)
        return wall if offsets is None else wall - np.where((offsets == NONE) | (wall == NONE), 0, offsets)

    def looseness(times: np.ndarray) -> tuple[int, int]:
        known = times[times != NONE]
        return -len(known), int(np.ptp(known)) if len(known) else 0

    times = read(reading.date_order or "dmy")
    return min(times, read("mdy"), key=looseness) if doubts and not reading.date_order else times
