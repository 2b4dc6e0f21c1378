"""Tables as text. Arrow parses each block; an untidy one goes through the slower `csv` module, which counts lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from glskf_dist.errors import InputError
from glskf_dist.io.options import ReadOptions
from glskf_dist.io.tables.formats.decoding import Undecodable, blocks
from glskf_dist.io.tables.formats.header import HEAD_ROWS, find_header
from glskf_dist.io.tables.formats.source import Source
from glskf_dist.io.tables.formats.spaced import Spacing, find_spacing, lines_of, words_of
from glskf_dist.io.tables.numbers import is_number
from glskf_dist.io.tables.stamps import is_stamp
from glskf_dist.io.tables.table import Batch, NoReadings, Notes, Row, Table, batch_of, check_width

SEPARATORS = "\t;|,"  # on a tie the comma loses, since it also occurs in numbers and names
HINT = re.compile(r'"?sep=([\t -~])"?[\r\n]')
LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n|\Z)")


def open_text(source: Source, reading: ReadOptions) -> Table:
    head = _head(source, reading)
    separator = None if reading.widths else reading.separator or _separator(head, source)
    if separator is None:
        spacing, header = find_spacing(head, reading, str(source))
        body = _Body(source, reading.encoding, " ", header.first_line, spacing.width, spacing.width, spacing)
        return Table(str(source), header.names, body.batches, "line", header.others, unmarked=not reading.widths)
    rows = [(line, cells) for line, _, cells in _rows(head, separator, 1, source)]
    header = find_header(rows, reading.header_line, str(source))
    widths = Counter(len(cells) for line, cells in rows if line >= header.first_line and cells)
    usual = max(widths, key=widths.__getitem__, default=0)
    body = _Body(source, reading.encoding, separator, header.first_line, len(header.names), usual)
    unmarked = not reading.separator and len(header.names) == 1
    return Table(str(source), header.names, body.batches, "line", header.others, separator == ";", unmarked=unmarked)


def all_rows(source: Source, notes: Notes) -> list[Row]:
    """The rows of a graph's file. A wrong guess at its code page can only garble ids, which then fail to match."""
    try:
        text = b"".join(blocks(source, None, notes)).decode()
    except Undecodable:
        notes.warn("unknown", f"{source} is not UTF-8, and is read as Latin-1")
        text = b"".join(blocks(source, "latin-1", notes)).decode()
    text = text.rstrip("\0\x1a")
    _refuse_binary(text, source)
    lines = lines_of(text)
    separator = _separator("\n".join(lines[:HEAD_ROWS]), source)
    if separator is None:
        return [(number, words_of(line)) for number, line in enumerate(lines, 1)]
    return [(line, cells) for line, _, cells in _rows(text, separator, 1, source) if line > 1 or not HINT.match(text)]


def _head(source: Source, reading: ReadOptions) -> str:
    """The first lines, by which the separator and the header are found."""
    wanted = HEAD_ROWS + (reading.header_line or 0)
    lines: list[bytes] = []
    try:
        for block in blocks(source, reading.encoding, Notes()):
            lines += [match[0] for match in islice(LINE.finditer(block), wanted - len(lines)) if match[0]]
            if len(lines) >= wanted or sum(map(len, lines[1:])) > 2**22:
                break
    except Undecodable as error:
        raise _undecodable(source, len(lines) + 1, error) from None
    _refuse_width(max(lines, key=len, default=b""), source)
    head = b"".join(lines).decode()
    _refuse_binary(head, source)
    return head


def _refuse_binary(text: str, source: Source) -> None:
    if text.count("\0") > text.count("\n") + text.count("\r") + 1:
        raise NoReadings(f"cannot read {source}: it is not text; give a table, or pass --encoding if it is one")


def _refuse_width(line: bytes, source: Source) -> None:
    check_width(1 + max(line.count(separator.encode()) for separator in SEPARATORS), str(source))


def _undecodable(source: Source, line: int, error: Undecodable) -> InputError:
    return InputError(
        f"{source} line {line + error.lines} is not {error.encoding} text; "
        "pass the file's encoding, as in --encoding cp1251 or --encoding gbk"
    )


def _separator(head: str, source: Source) -> str | None:
    """The character between the cells, or None if there are only spaces."""
    if hint := HINT.match(head):
        return hint[1]
    lines = [line for line in lines_of(head) if line.strip()]
    lower = lines[len(lines) // 3 :]  # below any titles
    # In columns that are lined up, a comma is a decimal mark or a part of a name.
    bare = [re.sub(r"(?<=\d),(?=\d+(\s|$))|,(?= \w)", "", line) if "  " in line else line for line in lower]
    has_spaces = 2 * sum(" " in line.strip() for line in lower) > len(lower)
    is_headed = any(len(line.split(",")) == len(lower[0].split(",")) > 1 for line in lines[: len(lines) // 3][:1])
    if has_spaces and not is_headed and 4 * sum(any(mark in line for mark in SEPARATORS) for line in bare) < len(bare):
        return None

    def agreement(separator: str) -> float:
        widths = Counter(len(cells) for _, _, cells in _rows(head, separator, 1, source) if cells)
        most = max((count for width, count in widths.items() if width > 1), default=0)
        # Ragged rows agree on no width, but still hold the separator.
        return round((most + widths.total() - widths[1]) / max(1, widths.total()), 1)

    agreements = {mark: agreement(mark) for mark in SEPARATORS if mark in head}
    return max(agreements, key=agreements.__getitem__) if any(agreements.values()) else ","


def _rows(text: str, separator: str, first: int, source: Source) -> Iterator[tuple[int, int, list[str]]]:
    """The first and last line of each row, and its cells."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            yield line, first + reader.line_num - 1, cells
            line = first + reader.line_num
    except csv.Error:
        if any(mark in text for mark in separator + '"'):
            raise InputError(f"{source} line {line} has a quote that is never closed; correct the line") from None


@dataclass(frozen=True)
class _Body:
    source: Source
    encoding: str | None
    separator: str
    first_line: int
    width: int  # of the header
    usual: int  # of the rows, which may end in spare separators
    spacing: Spacing | None = None  # where there is no separator

    def batches(self, notes: Notes) -> Iterator[Batch]:
        line = 1
        try:
            for block in blocks(self.source, self.encoding, notes):
                while line < self.first_line and block:
                    block, line = block[len(next(LINE.finditer(block))[0]) :], line + 1
                if not block or (not block.endswith((b"\n", b"\r")) and self._is_cut(block, line, notes)):
                    continue
                if self.spacing:
                    batch = self.spacing.batch(block.decode(), line, str(self.source), notes)
                    count = _count_lines(block)
                elif tidy := self._quickly(block, line, notes):
                    batch, count = tidy
                else:
                    batch = batch_of(list(self._carefully(block, line, notes)), self.width)
                    count = _count_lines(block)
                if len(batch.lines):
                    yield batch
                line += count
        except Undecodable as error:
            raise _undecodable(self.source, line, error) from None

    def _is_cut(self, block: bytes, first: int, notes: Notes) -> bool:
        """Judge the end of a file that has no last line break. With all its cells, it is only in doubt."""
        *before, (line, _, cells) = list(_rows(block.decode(), self.separator, first, self.source)) or [(first, 0, [])]
        place = f"{self.source} line {line}"
        if not "".join(cells).strip("\x1a\0 \t"):
            return False
        notes.unfinished.append(place)
        has_reading = any(map(is_stamp, cells)) and any(map(is_number, cells))
        if has_reading and not before and not self.spacing and len(cells) < min(self.width, self.usual):
            notes.bad("cut in mid-line", 1, place, "the file is cut in mid-line; wait until it is whole")
            return True
        notes.warn("unfinished", f"{place} has no line break; if the file was cut in mid-line, its last value is wrong")
        return False

    def _quickly(self, block: bytes, line: int, notes: Notes) -> tuple[Batch, int] | None:
        """The block's rows and its number of lines, if it is tidy."""
        quoted = b'"' in block
        if quoted and f'{self.separator} "'.encode() in block:
            return None
        names = [str(number) for number in range(max(self.width, self.usual))]
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(block),
                pyarrow.csv.ReadOptions(column_names=names, block_size=len(block) + 1, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False, newlines_in_values=quoted),
                pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        columns = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]
        if quoted and len(table) != _count_lines(block):
            return None
        if any(cell.strip() for column in columns[self.width :] for cell in column.unique().to_pylist()):
            return None
        batch = Batch(columns[: self.width], np.arange(line, line + len(table)))
        # Arrow gives an empty line as a row of empty cells, which in a table with no times would count as a step.
        if len(names) > 1 and all(pc.min(pc.binary_length(column)).as_py() == 0 for column in columns):
            blank = np.fromiter(map(len, block.splitlines()), int, len(table)) == 0
            if blank.any():
                notes.drop("blank", int(blank.sum()), f"{self.source} line {line + blank.argmax()}")
                return batch.keep(~blank), len(table)
        return batch, len(table)

    def _carefully(self, block: bytes, first: int, notes: Notes) -> Iterator[Row]:
        for line, last, cells in _rows(block.decode(), self.separator, first, self.source):
            if last > line and any(_holds_rows(cell, self.separator, self.width) for cell in cells):
                raise InputError(f"{self.source} line {line} has a quote that is never closed; correct the line")
            if len(cells) != self.width:
                place = f"{self.source} line {line}"
                if not any(map(str.strip, cells)):
                    notes.drop("blank", 1, place)
                    continue
                if cells[0].startswith(("#", "```")):
                    notes.drop("comment", 1, place)
                    continue
                if any(map(str.strip, cells[self.width :])):
                    problem = f"it has {len(cells)} cells under a header of {self.width}; correct it, check --separator"
                    notes.bad("too many cells", 1, place, problem + " and --header-line")
                    continue
                if 1 < len(cells) < min(self.width, self.usual):
                    notes.warn("short", f"{place} is short of cells; the last ones of such lines were read as empty")
            yield line, cells


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    return any(line.count(separator) >= width - 1 for line in cell.splitlines()[1:])


def _count_lines(block: bytes) -> int:
    returns = block.count(b"\r") - block.count(b"\r\n") if b"\r" in block else 0
    return block.count(b"\n") + returns + (not block.endswith((b"\n", b"\r")))
