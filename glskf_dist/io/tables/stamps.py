"""Cells as times, in microseconds since 1970. Each distinct date and clock time is parsed once."""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glskf_dist.io.tables.table import as_text, fold

SECOND = 10**6
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND
NONE = np.iinfo(np.int64).min  # an unreadable time, or an absent offset; NumPy's NaT

MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
SPLIT = r"(?s)^(?P<date>.*?)(?:[Tt\s\x{a0}_,]+(?P<clock>\d{1,2}:\d\d.*))?$"
SPLIT_ONE = re.compile(SPLIT.replace(r"\x{a0}", ""))
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)(?:\2(\d\d?))?", re.ASCII)
YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", re.ASCII)
COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t _]?(\d\d)(\d\d)?(\d\d)?)?", re.ASCII)
DAY_THEN_NAME = re.compile(r"(?P<day>\d\d?)\.?[- /]?(?P<name>[a-z]{3,9})\.?[-, /]*(?P<year>\d{4}|\d\d)", re.ASCII)
NAME_THEN_DAY = re.compile(r"(?P<name>[a-z]{3,9})\.?[- /](?P<day>\d\d?)[-, /]+(?P<year>\d{4})", re.ASCII)
CLOCK = re.compile(
    r"(\d\d?):(\d\d?)(?::(\d\d?)(?:[.,](\d+))?)? ?(?:([ap])\.?m\.?)? ?([a-z]+)? ?(?:([+-])(\d\d?):?(\d\d)?)?",
    re.ASCII,
)
# Hours from UTC. Abbreviations that several zones share, such as CST, IST and BST, are left out.
ZONES = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "cet": 1,
    "cest": 2,
    "eet": 2,
    "eest": 3,
    "edt": -4,
    "est": -5,
    "pdt": -7,
    "pst": -8,
}
PERIOD = re.compile(r"(\d\d?:\d\d) ?[-\u2013] ?\d\d?:\d\d")
# A numeric time column: the range of its values, and the microseconds in one unit.
UNITS = {"s": (1e8, 5e9, 1e6), "ms": (1e11, 5e12, 1e3), "us": (1e14, 5e15, 1.0), "ns": (1e17, 5e18, 1e-3)}
SERIAL_1970 = 25_569  # as spreadsheets count days


class Stamps(NamedTuple):
    wall: np.ndarray  # as the clock showed
    offsets: np.ndarray | None = None  # from UTC, where the file gives them


Order = Callable[[str], str]  # given a date that reads both ways, "dmy", "mdy" or "ymd"


def is_stamp(text: str) -> bool:
    """Numbers do not count, since only a column's name can tell that they are times."""
    if len(text) < 6 or text.replace(".", "", 1).isdecimal():
        return False
    date = SPLIT_ONE.findall(text)[0][0]
    return any(_date(date, order) != NONE for order in ("dmy", "mdy"))


def is_clock(text: str) -> bool:
    return ":" in text and clock_of(text)[0] != NONE


def clock_of(text: str) -> tuple[int, int]:
    """A time of day that stands alone, and its offset. A period such as 08:00-08:15 gives its start."""
    text = fold(text).removeprefix("1899-12-30 ").removeprefix("1899-12-31 ")
    if period := PERIOD.fullmatch(text):
        text = period[1]
    elif re.fullmatch(r"[0-9]{4}", text):
        text = f"{text[:2]}:{text[2:]}"
    return _clock(text) if text else (NONE, NONE)


def doubtful_dates(column: pa.Array) -> dict[str, tuple[str, ...]]:
    """The column's dates that end in the year, with their three numbers."""
    dates = pc.extract_regex(as_text(column).unique(), SPLIT).field("date").unique().to_pylist()
    matches = {text: YEAR_LAST.fullmatch(WEEKDAY.sub("", fold(text))) for text in dates}
    return {text: match.group(1, 3, 4) for text, match in matches.items() if match}


def numeric_form(sample: list[str]) -> str | None:
    """How a column of plain numbers tells the time: a unit since 1970, "serial" or "count". None for other text."""
    try:
        numbers = np.array([float(text.replace(",", ".")) for text in sample])
    except ValueError:
        return None
    if not len(numbers) or np.mean([_date(text.removesuffix(".0"), "") != NONE for text in sample]) > 0.9:
        return None
    middle = np.median(numbers)
    unit = next((unit for unit, (low, high, _) in UNITS.items() if low <= middle < high), None)
    return unit or ("serial" if 20_000 <= numbers.min() <= middle < 80_000 else "count")


def read_stamps(columns: list[pa.Array], form: str | None, order: Order) -> Stamps:
    """One column; or a date and a clock time or hour; or year, month, day and so on, if `form` is "parts"."""
    if form == "parts":
        columns = [_joined(columns[:3], "-"), *columns[3:]]
    dates = _numeric(columns[0], form) if form not in (None, "parts") else _column(columns[0], order)
    if len(columns) == 1:
        return dates
    clocks = _each(_joined(columns[1:], ":"), lambda text: clock_of(f"{text}:00" if len(text) < 3 else text))
    wall = np.where((dates.wall == NONE) | (clocks[:, 0] == NONE), NONE, dates.wall + clocks[:, 0])
    return Stamps(wall, clocks[:, 1] if (clocks[:, 1] != NONE).any() else dates.offsets)


def _joined(columns: list[pa.Array], mark: str) -> pa.Array:
    texts = [pc.replace_substring_regex(as_text(column), r"^\s+|^(\d+)\.0$|\s+$", r"\1") for column in columns]
    return pc.binary_join_element_wise(*texts, mark)


def _each(texts: pa.Array, parse: Callable[[str], object]) -> np.ndarray:
    encoded = texts.dictionary_encode()
    return np.array([parse(text) for text in encoded.dictionary.to_pylist()], np.int64)[encoded.indices.to_numpy()]


def _microseconds(times: pa.Array) -> np.ndarray:
    kind = pa.timestamp("us", getattr(times.type, "tz", None))
    return times.cast(kind, safe=False).cast(pa.int64()).fill_null(NONE).to_numpy()


def _column(column: pa.Array, order: Order) -> Stamps:
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        instants = _microseconds(column)
        if not getattr(column.type, "tz", None):
            return Stamps(instants)
        wall = pd.DatetimeIndex(column.to_pandas()).tz_localize(None).as_unit("us").asi8
        return Stamps(wall, wall - instants)
    column = as_text(column)
    with suppress(pa.ArrowInvalid):
        column[:100].cast(pa.timestamp("us"))  # a cast that fails is slow, so let it fail early
        return Stamps(_microseconds(column.cast(pa.timestamp("us"))))
    if column[0].as_py().endswith("Z") and pc.all(pc.ends_with(column, "Z")).as_py():
        with suppress(pa.ArrowInvalid):
            return Stamps(_microseconds(column.cast(pa.timestamp("us", "UTC"))), np.zeros(len(column), np.int64))
    encoded = column.dictionary_encode()
    parts, codes = pc.extract_regex(encoded.dictionary, SPLIT), encoded.indices.to_numpy()

    def date(text: str) -> int:
        return _date(text, order(text) if YEAR_LAST.fullmatch(WEEKDAY.sub("", fold(text))) else "")

    dates, clocks = _each(parts.field("date"), date), _each(parts.field("clock"), _clock)
    wall = np.where((dates == NONE) | (clocks[:, 0] == NONE), NONE, dates + clocks[:, 0])
    return Stamps(wall[codes], clocks[codes, 1] if (clocks[:, 1] != NONE).any() else None)


def _numeric(column: pa.Array, form: str | None) -> Stamps:
    try:
        numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        texts = pc.replace_substring(as_text(column), ",", ".").to_pandas()
        numbers = pd.to_numeric(texts, errors="coerce").to_numpy(float, na_value=np.nan)
    if form == "count":
        wall = np.where(numbers == np.round(numbers), numbers, np.nan)
    elif form == "serial":
        wall = np.round((numbers - SERIAL_1970) * 86_400) * SECOND
    else:
        wall = np.round(numbers * UNITS[str(form)][2])
    wall = np.where(np.abs(wall) < 2e17, wall, NONE).astype(np.int64)
    return Stamps(wall, np.zeros(len(wall), np.int64) if form in UNITS else None)


def readings_of(text: str) -> dict[str, int]:
    """The day that a date such as 04/01/2016 is in each order."""
    return {order: _date(text, order) for order in ("dmy", "mdy")}


@lru_cache(2**16)
def _date(text: str, order: str) -> int:
    text, clock = WEEKDAY.sub("", fold(text)), [0, 0, 0]
    if match := YEAR_FIRST.fullmatch(text):
        year, month, day = match[1], match[3], match[4] or "1"
    elif match := YEAR_LAST.fullmatch(text):
        if order == "ymd" and len(match[4]) == 4:
            return NONE
        year, month, day = (match[(1, 3, 4)[(order or "dmy").index(part)]] for part in "ymd")
    elif match := COMPACT.fullmatch(text.removesuffix(".0")):
        year, month, day = match.groups()[:3]
        clock = [int(part or 0) for part in match.groups()[3:]]
    elif match := DAY_THEN_NAME.fullmatch(text) or NAME_THEN_DAY.fullmatch(text):
        number = next((n for n, name in enumerate(MONTH_NAMES, 1) if name.startswith(match["name"])), 0)
        year, month, day = match["year"], str(number), match["day"]
    else:
        return NONE
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        moment = datetime.datetime(century + int(year), int(month), int(day), clock[0], clock[1], clock[2])
    except ValueError:
        return NONE
    return (moment - datetime.datetime(1970, 1, 1)) // datetime.timedelta(microseconds=1)


@lru_cache(2**17)
def _clock(text: str) -> tuple[int, int]:
    if not text:
        return 0, NONE
    if not (match := CLOCK.fullmatch(fold(text))):
        return NONE, NONE
    hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
    fraction, half, zone, sign, hours, minutes = match.groups()[3:]
    if minute > 59 or second > 60 or (half and hour > 12) or int(hours or 0) > 14 or (zone and zone not in ZONES):
        return NONE, NONE
    hour = hour % 12 + 12 * (half == "p") if half else hour
    time = hour * HOUR + minute * MINUTE + second * SECOND + int((fraction or "")[:6].ljust(6, "0"))
    offset = (
        (int(hours) * HOUR + int(minutes or 0) * MINUTE) * (-1 if sign == "-" else 1)
        if sign
        else ZONES.get(zone, 0) * HOUR
    )
    return (time if time <= DAY else NONE), (offset if sign or zone else NONE)


def spelled(time: int) -> str:
    return str(np.datetime64(int(time), "us").astype("M8[s]")).replace("T", " ").removesuffix(":00")
