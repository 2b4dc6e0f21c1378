"""The options that say how input files are read. Whatever is left out is detected."""

import codecs
import datetime
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import NamedTuple, TypeVar
from zoneinfo import ZoneInfo

import pandas as pd

from glskf_dist.config import checks
from glskf_dist.config.validator import section, setting
from glskf_dist.errors import InputError

CHOICES = {
    "layout": ("long", "wide", "hours", "days", "weeks", "months", "years"),
    "id_from": ("file", "folder"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "duplicates": ("mean", "first", "last", "error"),
}
FOR_ARRAYS = ("dims", "gaps", "invert_gaps")
FOR_BOTH = ("var", "variables", "missing", "start", "step")
COMPARISON = re.compile(r"(.+?)\s*(>=|<=|!=|==|=|>|<)\s*([^<>=]+)")

Value = TypeVar("Value")


class Condition(NamedTuple):
    """What `--require` asks of a column, as in `% Observed >= 100`."""

    column: str
    operator: str
    value: str

    @classmethod
    def parse(cls, text: str) -> "Condition":
        match = COMPARISON.fullmatch(text.strip())
        if not match:
            raise ValueError(text)
        condition = cls(match[1], match[2].replace("==", "="), match[3])
        if condition.operator not in ("=", "!="):
            float(condition.value)
        return condition


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _option(convert: Callable[[object], object], wanted: str) -> checks.Reader:
    """Make a reader for the validator that calls an option by its flag, as every other message does."""

    def read(value: object, key: str) -> object:
        try:
            return convert(value)
        except (ValueError, TypeError, LookupError, OverflowError, OSError):
            raise InputError(f'{flag(key.rpartition(".")[2])} cannot be "{value}"; give {wanted}') from None

    return read


def _require(condition: bool, value: Value) -> Value:
    if not condition:
        raise ValueError
    return value


def _choice(name: str) -> checks.Reader:
    return _option(lambda value: _require(value in CHOICES[name], value), f"one of: {' '.join(CHOICES[name])}")


def _text(value: object) -> str:
    return str(_require(isinstance(value, str | os.PathLike), value))


def _texts(value: object) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple) else [value]
    return tuple(str(_require(not isinstance(item, bool | dict | list | tuple | set), item)) for item in items)


def _names(value: object) -> tuple[str, ...]:
    return tuple(name.strip() for text in _texts(value) for name in text.split(","))


def _conditions(value: object) -> tuple[str, ...]:
    for text in filter(None, _texts(value)):
        Condition.parse(text)
    return _texts(value)


def _step(value: object) -> pd.Timedelta:
    if not isinstance(value, datetime.timedelta):
        # pandas would take a bare number for nanoseconds.
        value = re.sub("d$", "D", _require(any(map(str.isalpha, _text(value))), _text(value)))
    return _require(pd.Timedelta(value) >= pd.Timedelta(1, "us"), pd.Timedelta(value))


def _moment(value: object) -> pd.Timestamp:
    moment = pd.Timestamp(value if isinstance(value, datetime.date) else datetime.datetime.fromisoformat(_text(value)))
    return _require(moment.tz is None, moment.as_unit("ns"))


def _time_format(value: object) -> str:
    pattern = _text(value)
    example = datetime.datetime(2001, 2, 3, tzinfo=datetime.UTC)
    try:
        return _require(datetime.datetime.strptime(example.strftime(pattern), pattern).year == example.year, pattern)
    except re.error:  # a code is given twice
        raise ValueError from None


def _separator(value: object) -> str:
    mark = {"tab": "\t", "\\t": "\t"}.get(_text(value), _text(value))
    return _require(len(mark) == 1 and mark.isascii() and mark not in '"\r\n\0', mark)


def _widths(value: object) -> tuple[int, ...]:
    widths = tuple(map(int, _names(value)))
    return _require(all(0 < width < 2**16 for width in widths), widths)


def _encoding(value: object) -> str:
    "a".encode(_text(value))  # refuses the codecs that are not for text
    return codecs.lookup(_text(value)).name


_TEXT = _option(_text, "text")
_TEXTS = _option(_texts, "a name or a value, or a list of them")
_SWITCH = _option(lambda value: _require(isinstance(value, bool), value), "true or false")
_MOMENT = _option(_moment, "a date or a time with no offset, such as 2024-03-01 or 2024-03-01T06:00")
_ZONE = _option(lambda value: ZoneInfo(_text(value)).key, "a zone's name, such as Europe/Berlin or UTC")
_LINE = _option(lambda value: _require(type(value) is int and value >= 0, value), "a line number, or 0 for none")


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the command's option of the same name. Build it with `from_mapping`, which checks the values."""

    time: tuple[str, ...] = setting(_TEXTS, ())
    id: tuple[str, ...] = setting(_TEXTS, ())
    value: tuple[str, ...] = setting(_TEXTS, ())
    variables: tuple[str, ...] = setting(_TEXTS, ())
    require: tuple[str, ...] = setting(_option(_conditions, 'a column and a test, as in "% Observed >= 100"'), ())
    layout: str | None = setting(_choice("layout"))
    id_from: str | None = setting(_choice("id_from"))
    keep_case: bool = setting(_SWITCH, False)
    join_ids: bool = setting(_SWITCH, False)
    step: pd.Timedelta | None = setting(_option(_step, "a duration with its unit, such as 5min or 1h"))
    start: pd.Timestamp | None = setting(_MOMENT)
    end: pd.Timestamp | None = setting(_MOMENT)
    timezone: str | None = setting(_ZONE)
    time_format: str | None = setting(_option(_time_format, 'a pattern with a year, as in "%d.%m.%Y %H:%M"'))
    date_order: str | None = setting(_choice("date_order"))
    decimal: str | None = setting(_choice("decimal"))
    separator: str | None = setting(_option(_separator, 'one character, or "tab"'))
    widths: tuple[int, ...] = setting(_option(_widths, "the widths of the columns, as in 6,10,5"), ())
    encoding: str | None = setting(_option(_encoding, "a text encoding, such as cp1252 or utf-16"))
    header_line: int | None = setting(_LINE)
    sheet: str | None = setting(_TEXT)
    duplicates: str | None = setting(_choice("duplicates"))
    skip_bad: bool = setting(_SWITCH, False)
    missing: tuple[str, ...] = setting(_TEXTS, ())
    var: str | None = setting(_TEXT)
    dims: tuple[str, ...] = setting(_option(_names, "names, as in a,b,c"), ())
    gaps: str | None = setting(_TEXT)
    invert_gaps: bool = setting(_SWITCH, False)

    @classmethod
    def from_mapping(cls, mapping: Mapping[str, object]) -> "ReadOptions":
        """Check keyword arguments, parsed options or a TOML table. None stands for an option left out."""
        named = {str(key).replace("-", "_"): value for key, value in mapping.items()}
        reading: ReadOptions = section(cls)(named, "the reading options")
        if reading.start is not None and reading.end is not None and reading.start >= reading.end:
            raise InputError(f"--start {reading.start} is not before --end {reading.end}; swap or correct them")
        if reading.variables and (reading.value or reading.var):
            raise InputError(f"--variables and {'--value' if reading.value else '--var'} both choose values; keep one")
        return reading

    def given(self) -> list[str]:
        """The names of the options that are set."""
        return [field.name for field in fields(self) if getattr(self, field.name) != field.default]
