"""The cells of a small delimited file or worksheet as text, without the titles and blank rows around them."""

import codecs
import csv
import gzip
import logging
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from glskf_dist.errors import InputError
from glskf_dist.io.graphs.columns import has_edges, place_roles, roles
from glskf_dist.io.reading import library, suffix_of

SEPARATORS = "\t;|, "  # the comma is late because it may be a decimal mark
BLANKS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-")
LOOK_AHEAD = 50
NUMBER = re.compile(r"[-+\u2212]?([\d.,'\u2019 ]*\d[.,]?([eE][-+]?\d+)?|inf|Inf)")
GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}

Row = tuple[int, list[str]]

log = logging.getLogger("glskf_dist")


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None


@dataclass(frozen=True)
class Sheet:
    path: Path
    cells: np.ndarray  # of str
    lines: np.ndarray  # the line of each row in the file

    def part(self, rows: slice = slice(None), columns: slice | list[int] = slice(None)) -> "Sheet":
        return Sheet(self.path, self.cells[rows][:, columns], self.lines[rows])

    def error(self, where: np.ndarray, problem: str) -> InputError:
        """About the first cell for which `where` is true."""
        row, column = np.argwhere(where)[0]
        return InputError(f'{self.path} line {self.lines[row]}: "{self.cells[row, column]}" {problem}')

    def numbers(self) -> np.ndarray:
        """All cells, with NaN for blanks. The decimal mark is that which the cells themselves prove."""
        codes, distinct = pd.factorize(self.cells.ravel())
        codes = codes.reshape(self.cells.shape)
        texts = pd.Series(distinct, dtype=object).str.replace("[ '\u2019]", "", regex=True).str.replace("\u2212", "-")
        texts = texts.mask(texts.str.lower().isin(BLANKS), "nan")
        if texts.str.contains(",").any():
            unclear = texts.str.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}").to_numpy()
            proofs = texts[~unclear]
            comma = proofs.str.fullmatch(r"[^,]*,[^,.]*").any() or proofs.str.fullmatch(GROUPED["."]).any()
            point = proofs.str.fullmatch(r"[^.]*\.[^,.]*").any() or proofs.str.fullmatch(GROUPED[","]).any()
            if not comma and not point and unclear.any():
                raise self.error(unclear[codes], "could have a decimal or a thousands mark; save it with 4 decimals")
            group, mark = ".," if comma and not point else ",."
            whole = texts.str.split(mark, n=1).str[0]
            grouped = whole.str.fullmatch(GROUPED[group])
            texts = texts.mask(grouped, texts.str.replace(group, ""))
            if (mixed := texts.str.contains(group, regex=False).to_numpy()).any():
                raise self.error(mixed[codes], "does not have the decimal mark of the other numbers; use one mark")
            texts = texts.str.replace(mark, ".")
        values = pd.to_numeric(texts, errors="coerce").to_numpy(dtype=float)
        if (bad := np.isnan(values) & (texts != "nan").to_numpy()).any():
            raise self.error(bad[codes], "is not a number; correct it or remove the row")
        return values[codes]


def read_sheet(path: Path) -> Sheet:
    rows = _worksheet(path) if suffix_of(path) == ".xlsx" else _delimited(_decoded(path))
    rows = [(line, cells) for line, cells in rows if any(cells)]
    if not rows:
        raise InputError(f"the graph file {path} is empty; give a matrix, edges or places")
    kept = _without_notes(rows)
    if skipped := sorted({line for line, _ in rows} - {line for line, _ in kept}):
        log.info("%s: skipped %d lines of titles or notes, the first being line %d", path, len(skipped), skipped[0])
    width = min(_usual_width(kept), max(_filled_width(cells) for _, cells in kept))
    if len(kept) == width and len(kept[0][1]) == width - 1 > 2:  # R leaves out the corner of a labelled matrix
        kept[0][1].insert(0, "")
    for line, cells in kept:
        if len(cells) < width or _filled_width(cells) > width:
            raise InputError(
                f"{path} line {line} has {_filled_width(cells)} cells where others have {width}; give all rows as many"
            )
    table = np.array([cells[:width] for _, cells in kept], dtype=object)
    used = (table != "").any(axis=0)
    return Sheet(path, table[:, used], np.array([line for line, _ in kept]))


def _usual_width(rows: list[Row]) -> int:
    return Counter(len(cells) for _, cells in reversed(rows[:LOOK_AHEAD])).most_common(1)[0][0]


def _filled_width(cells: list[str]) -> int:
    return next(place for place in range(len(cells), 0, -1) if cells[place - 1])


def is_header(cells: list[str]) -> bool:
    found = roles(cells)
    return has_edges(found) or place_roles(found) is not None


def _without_notes(rows: list[Row]) -> list[Row]:
    width = _usual_width(rows)

    def is_note(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        alone = len(filled) == 1 or len(filled) < min(width - 1, 3) or (len(cells) < width <= 4)
        return filled[0].startswith(("# ", "%")) or (alone and not any(map(is_number, filled)))

    start = next((place for place, (_, cells) in enumerate(rows[:LOOK_AHEAD]) if is_header(cells)), None)
    if start is None:
        start = next((place for place, (_, cells) in enumerate(rows) if not is_note(cells)), 0)
    end = len(rows)
    while end > start + 1 and is_note(rows[end - 1][1]):
        end -= 1
    header = rows[start][1] if is_header(rows[start][1]) else None  # files that were joined repeat it
    return [rows[start], *(row for row in rows[start + 1 : end] if row[1] != header and not row[1][0].startswith("# "))]


def _decoded(path: Path) -> str:
    """A wrong guess at a code page can only garble ids, which then fail to match the data's."""
    raw = path.read_bytes()
    raw = gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be")
    if b"\0" in raw.rstrip(b"\0"):
        raise ValueError("it is not text")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        log.warning("%s is not UTF-8, and is read as Windows-1252; save it as UTF-8 if its ids do not match", path)
        return raw.decode("cp1252", errors="replace")


def _delimited(text: str) -> list[Row]:
    text = re.sub("[\ufeff\u200b\x1a\0]", "", re.sub("[\u00a0\u202f]", " ", unicodedata.normalize("NFC", text)))
    lines = re.split("\r\n|\r|\n", text)
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        separator, lines[0] = declared[1], ""
    else:
        sample = [line.strip(" ") for line in lines if line.strip()][:LOOK_AHEAD]
        counts = {mark: sum(len(row) > 1 for row in csv.reader(sample, delimiter=mark)) for mark in SEPARATORS}
        separator = next((mark for mark in SEPARATORS if 2 * counts[mark] > len(sample)), ",")
    if separator == " ":
        lines = [line.strip().removeprefix("#").lstrip() if is_header(line.split()) else line.strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    return [(reader.line_num, [cell.strip() for cell in row]) for row in reader]


def _worksheet(path: Path) -> list[Row]:
    openpyxl = library("openpyxl", "excel", f"reading {path}")
    with path.open("rb") as file:
        rows = openpyxl.load_workbook(file, data_only=True).worksheets[0].iter_rows(values_only=True)
        return [(line, ["" if cell is None else str(cell).strip() for cell in row]) for line, row in enumerate(rows, 1)]
