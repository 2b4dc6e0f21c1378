"""What every reader of tables gives, and the record of what was made of it."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from glskf_dist.errors import InputError

BATCH_CELLS = 2**20
MAX_COLUMNS = 2**19  # each costs some kilobytes and some Python in every batch

Row = tuple[int, list[str]]  # a line's number, and its cells


class NoReadings(InputError):
    """The file shows no times with numbers beside them."""


class NoRows(NoReadings):
    """Among many files, an empty one is passed over."""


class Batch(NamedTuple):
    columns: list[pa.Array]
    lines: np.ndarray  # the number of each row in its file, from 1

    def keep(self, rows: np.ndarray) -> "Batch":
        mask = pa.array(rows)
        return Batch([column.filter(mask) for column in self.columns], self.lines[rows])


@dataclass
class Notes:
    """What was dropped or assumed. Each reason keeps its count and the first place where it applied."""

    skip_bad: bool = False
    dropped: Counter[str] = field(default_factory=Counter)
    places: dict[str, str] = field(default_factory=dict)
    remarks: dict[str, None] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)
    unfinished: list[str] = field(default_factory=list)  # the places of last lines with no line break

    def drop(self, reason: str, count: int, place: str) -> None:
        self.dropped[reason] += count
        self.places.setdefault(reason, place)

    def bad(self, reason: str, count: int, place: str, problem: str) -> None:
        """Refuse rows that cannot be read, or drop them if that was asked for."""
        if not self.skip_bad:
            raise InputError(f"{place}: {problem}, or pass --skip-bad to leave out what cannot be read")
        self.drop(reason, count, place)

    def remark(self, text: str) -> None:
        self.remarks[text] = None

    def warn(self, kind: str, text: str) -> None:
        """Only the first warning of a kind is kept, since a thousand files may share a fault."""
        self.warnings.setdefault(kind, text)


@dataclass(frozen=True)
class Table:
    source: str
    names: list[str]
    batches: Callable[[Notes], Iterator[Batch]]  # each call starts from the top
    unit: str = "row"
    other_headers: Sequence[list[str]] = ()
    semicolons: bool = False  # a sign that numbers may be written as in continental Europe
    variable: str | None = None
    unmarked: bool = False  # text whose columns no separator or option marks, so that some may touch

    def place(self, line: int) -> str:
        return f"{self.source} {self.unit} {line}"


def check_width(columns: int, source: str) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{source} has {columns:,} columns, and the limit is {MAX_COLUMNS:,}; "
            "give a row for each reading, split the columns among several files, or save it as an array"
        )


def tidy(text: str) -> str:
    """One spelling for what looks the same: composed accents, single plain spaces, no invisible marks."""
    if not text.isascii() or "\0" in text:
        text = unicodedata.normalize("NFC", text).translate({0: None, 0x200B: None, 0xFEFF: None})
    return " ".join(text.split())


def fold(text: str) -> str:
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def listed(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(f'"{name[:60]}"' for name in names[:most]) + more


def as_text(column: pa.Array) -> pa.Array:
    column = column if column.type == pa.string() else column.cast(pa.string())
    return column.fill_null("") if column.null_count else column


def batch_of(rows: Sequence[Row], width: int) -> Batch:
    """Short rows are padded with empty cells."""
    cells = (row[:width] + [""] * (width - len(row)) for _, row in rows)
    columns = [pa.array(column, pa.string()) for column in zip(*cells, strict=True)]
    return Batch(columns, np.array([line for line, _ in rows]))
