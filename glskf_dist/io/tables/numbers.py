"""Cells as numbers: gap words, decimal commas and digit groups."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glskf_dist.errors import InputError
from glskf_dist.io.options import ReadOptions
from glskf_dist.io.tables.table import Notes, as_text, fold

GAP_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "null", "none", "nil", "missing", "-", "--", "\u2013", "\u2014", ".", "?", "\\n"}
    | {"<na>", "#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
NUMBER = re.compile(r"[+-]?(\d+([.,' ]\d+)*[.,]?|[.,]\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.ASCII)
EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
FORMS = {
    mark: re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group}' ]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?")
    for mark, group in (".,", ",.")
}


def _plain(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
    return text.strip(" \t\r\n\0").lower()


@lru_cache(2**14)
def is_gap(text: str) -> bool:
    return _plain(text) in GAP_WORDS


@lru_cache(2**14)
def is_number(text: str) -> bool:
    return bool(NUMBER.fullmatch(_plain(text)))


class Numbers:
    """Reads the values of one file. Its decimal mark is settled by the first batch that has one."""

    def __init__(self, reading: ReadOptions, semicolons: bool, notes: Notes, usual_mark: str | None = None) -> None:
        """`usual_mark` is that of the archive's earlier files, which decides where this file's numbers do not."""
        self.mark = reading.decimal
        self.semicolons = semicolons
        self.notes = notes
        self.usual_mark = usual_mark
        self.words = {fold(text) for text in reading.missing}
        self.sentinels = []
        for text in reading.missing:
            for part in [text] if is_number(text) else text.split(","):
                with suppress(ValueError):
                    self.sentinels.append(float(part if EITHER.fullmatch(part) else part.replace(",", ".")))

    def read(self, columns: list[pa.Array], place: Callable[[int, int], str]) -> np.ndarray:
        """An array of columns x rows, with NaN in the gaps. `place` names a cell by its column and row."""
        rows = len(columns[0])

        def locate(cell: int) -> str:
            return place(*divmod(cell, rows))

        if all(_is_numeric(column.type) for column in columns):
            kind = pa.float32() if all(column.type == pa.float32() for column in columns) else pa.float64()
            values = np.concatenate([_as_numpy(column.cast(kind, safe=False)) for column in columns])
        else:
            cells = as_text(columns[0]) if len(columns) == 1 else pa.concat_arrays(list(map(as_text, columns)))
            values = self._from_text(cells, locate)
        if self.sentinels:
            with np.errstate(over="ignore"):
                values = np.where(np.isin(values, np.array(self.sentinels, values.dtype)), np.nan, values)
        if (infinite := np.isinf(values)).any():
            self.notes.warn("infinite", f"{locate(int(infinite.argmax()))} is infinite; such values were read as gaps")
            values = np.where(infinite, np.nan, values)
        return values.reshape(len(columns), rows)

    def _from_text(self, cells: pa.Array, locate: Callable[[int], str]) -> np.ndarray:
        if self.mark == "." or not (self.mark or self.semicolons):
            filled = pc.not_equal(pc.binary_length(cells), 0)
            present = cells if filled.true_count == len(cells) else pc.if_else(filled, cells, None)
            with suppress(pa.ArrowInvalid):
                present[:1000].cast(pa.float64())  # a cast that fails is slow, so let it fail early
                values = _as_numpy(present.cast(pa.float64()))
                if self.mark is None and (np.floor(values) < values).any():
                    self.mark = "."
                return values
        encoded = cells.dictionary_encode()
        codes, spellings = encoded.indices.to_numpy(), encoded.dictionary
        values = np.full(len(spellings), np.nan)
        others = np.arange(len(spellings))
        if self.mark:  # Arrow reads the ordinary numbers, and leaves Python only the odd ones
            trimmed = pc.ascii_trim_whitespace(spellings)
            ordinary = pc.match_substring_regex(trimmed, rf"^-?[0-9]+([{self.mark}][0-9]+)?$")
            values[_as_numpy(ordinary)] = pc.replace_substring(trimmed.filter(ordinary), ",", ".").cast(pa.float64())
            others = others[~_as_numpy(ordinary)]
        spelled = spellings.take(others).to_pylist()
        texts = ["" if self.words and fold(text) in self.words else _plain(text) for text in spelled]

        def first(index: int) -> str:
            return locate(int((codes == others[index]).argmax()))

        self.mark = self.mark or self._find_mark(texts, first)
        parsed = [self._number(text) for text in texts]
        if bad := [index for index, number in enumerate(parsed) if number is None]:
            self.unreadable(spelled[bad[0]].strip()[:40], int(np.isin(codes, others[bad]).sum()), first(bad[0]))
        values[others] = np.array(parsed, dtype=float)
        return values[codes]

    def _find_mark(self, texts: list[str], first: Callable[[int], str]) -> str | None:
        marked = list(islice((text for text in texts if ("." in text or "," in text) and is_number(text)), 10_000))
        votes = {mark: sum(bool(form.fullmatch(text)) for text in marked) for mark, form in FORMS.items()}
        if votes["."] != votes[","]:
            return max(votes, key=votes.__getitem__)
        doubtful = next((text for text in marked if EITHER.fullmatch(text)), None)
        if doubtful is None:
            return "." if marked else None
        if self.usual_mark:
            return self.usual_mark
        # Where every number has three decimals, none is a count in thousands.
        fixed = len(marked) > 20 and not any(text.lstrip("+-").isdecimal() for text in texts)
        if "." in doubtful and (fixed or not self.semicolons):
            return "."
        raise self.doubt(doubtful, first(texts.index(doubtful)))

    def unreadable(self, text: str, count: int, place: str) -> None:
        """Refuse or drop `count` cells, of which the first is `text`."""
        cure = f'--decimal, now "{self.mark}"' if is_number(text) else f'--missing "{text}" if it marks a gap'
        self.notes.bad("unreadable value", count, place, f'"{text}" is not a number; correct it, or set {cure}')

    def doubt(self, text: str, place: str) -> InputError:
        """The error for a number such as 1,234 that nothing else in its file explains."""
        return InputError(
            f'{place}: "{text}" could be {text.replace(",", ".")} or {re.sub("[.,]", "", text)}; '
            'pass the decimal mark, --decimal "." or --decimal ","'
        )

    def _number(self, text: str) -> float | None:
        mark = self.mark or "."
        if text in GAP_WORDS:
            return np.nan
        if FORMS[mark].fullmatch(text):
            return float(re.sub(rf"[^\de+\-{mark}]", "", text).replace(",", "."))
        return np.inf if text.lstrip("+-") in ("inf", "infinity") else None


def _is_numeric(kind: pa.DataType) -> bool:
    return any(test(kind) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean))


def _as_numpy(numbers: pa.Array) -> np.ndarray:
    return numbers.to_numpy(zero_copy_only=False)
