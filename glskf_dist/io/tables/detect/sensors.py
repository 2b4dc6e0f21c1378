"""Which columns of a wide table are sensors, and which only describe the row."""

import re
from collections import Counter, defaultdict

import numpy as np

from glskf_dist.io.record import Habits
from glskf_dist.io.tables import vocabulary
from glskf_dist.io.tables.detect.dates import calendar_parts, holds_stamps
from glskf_dist.io.tables.detect.sample import FEW_ROWS, FEW_VALUES, Sample, at_ends
from glskf_dist.io.tables.numbers import is_number
from glskf_dist.io.tables.stamps import DAY, HOUR, MINUTE, NONE
from glskf_dist.io.tables.times import UNITS, TimeColumns, numeric_form

MANY_VALUES = 16  # readings have more
AFFIXED = (r"(?P<sensor>.+?)[\W_]+(?P<affix>[^\W\d_]+)", r"(?P<affix>[^\W\d_]+)[\W_]+(?P<sensor>.+)")


def may_hold_numbers(sample: Sample, column: int) -> bool:
    """Empty columns pass too, and those of numbers mixed with text, which then fail by their line."""
    if sample.kind(column) != "text":
        return sample.kind(column) in ("number", "empty")
    cells = sample.cells(column)
    return any(map(is_number, cells)) or all(re.match(r"[-+<>($\u2212]?\s?\d", cell) for cell in cells)


def varies_like_readings(sample: Sample, column: int, time: TimeColumns) -> bool:
    """Whether the numbers belie a name that says they are a part of the date, a status or a key.

    Readings fall by small steps about as often as they rise. The calendar only rises and starts again, a status
    mostly has one of a few values, and the number of a row never comes twice.
    """
    name = sample.names[column]
    if sample.kind(column) != "number" or vocabulary.is_never_a_reading(name):
        return False
    rows = np.flatnonzero((sample.times(time) != NONE) & ~np.isnan(sample.numbers(column)))
    rows = rows[np.argsort(sample.times(time)[rows], kind="stable")]
    numbers = sample.numbers(column)[rows]
    is_short = len(np.unique(sample.times(time)[rows])) < 4 * FEW_ROWS
    if vocabulary.names_only_time(name) and len(rows) and (is_short or len(name) == 1):
        return not _keeps_time(numbers, sample.times(time)[rows], name)
    values, counts = np.unique(numbers, return_counts=True)
    is_whole = sample.is_whole(column)
    if len(values) < 2 or (is_whole and len(values) == len(numbers) and np.ptp(values) < 2 * len(values)):
        return False
    steps = np.diff(numbers)[np.diff(numbers) != 0]
    wanders = np.mean((steps < 0) & (-steps < np.ptp(values) / 2)) > 0.15
    if vocabulary.names_only_time(name):
        return wanders or (not is_whole and len(np.unique(steps.round(3))) > min(8, len(steps) / 2))
    return wanders and 2 * counts.max() < len(numbers) and (len(values) > MANY_VALUES or not is_whole)


def _keeps_time(numbers: np.ndarray, times: np.ndarray, name: str) -> bool:
    """Whether numbers under the name of a time go with the rows' own times. One letter, as in "T", is no name."""
    steps = np.diff(numbers)
    rises = steps[steps > 0]
    if not steps.any():
        return len(name) > 1
    clock = times % DAY
    parts = [times - times[0], np.arange(len(times)), clock, clock // HOUR * 100 + clock % HOUR // MINUTE]
    parts += calendar_parts(times)
    in_step = any(np.ptp(part) and np.corrcoef(part, numbers)[0, 1] > 1 - 1e-6 for part in parts)
    if len(name) == 1:  # a few temperatures may rise evenly, but a count starts at 0 or 1, or is large
        return in_step and (len(rises) >= FEW_ROWS or numbers[0] in (0, 1) or numbers[0] > 1000)
    starts_again = (-steps[steps < 0] >= np.ptp(numbers) / 2).all()
    return in_step or bool(starts_again and 2 * len(np.unique(rises.round(3))) <= max(2, len(rises)))


def sensors_and_keys(sample: Sample, habits: Habits, time: TimeColumns, free: list[int]) -> tuple[list[int], list[int]]:
    """A wide table's columns of readings, and those that are named like a key and look like one."""
    values = []
    keys = []
    for column in filter(lambda column: may_hold_numbers(sample, column), free):
        name = sample.names[column]
        describes = vocabulary.describes_readings(name)
        is_key = (
            not describes and vocabulary.id_rank(name) and (sample.kind(column) != "number" or sample.is_whole(column))
        )
        if (
            not (describes or is_key)
            or name in habits.misnamed
            or (habits.layout != "wide" and varies_like_readings(sample, column, time))
        ):
            values.append(column)
        elif is_key:
            keys.append(column)
    if (
        values[1:]
        and values[0] == 0
        and time.dates
        and sample.rows >= FEW_ROWS
        and (np.diff(sample.numbers(0)) == 1).mean() > 0.95
    ):
        values = values[1:]  # the numbers of the rows
    return (values, keys) if values else (keys, [])


def constant_keys(sample: Sample, values: list[int], time: TimeColumns) -> list[int]:
    """The columns of numbers that never change, if they are keys and not stuck sensors.

    A sensor is named like its fellows, as "D4" is like "D1", and a dead one reads zero.
    """
    if len(np.unique(sample.times(time))) < FEW_ROWS:
        return []
    constant = [c for c in values if len(set(sample.cells(c))) == 1 and len(sample.values(c)) == 1]
    constant = [column for column in constant if np.isnan(sample.numbers(column)).mean() < 0.5]
    varying = set(values) - set(constant)
    if not constant or not varying or len(varying) > 4 * len(constant) + FEW_ROWS:
        return []
    shapes = {vocabulary.shape_of(sample.names[column]) for column in varying}
    keys = [column for column in constant if vocabulary.shape_of(sample.names[column]) not in shapes]
    return keys if any(sample.values(column).any() for column in keys) else []


def echoes(sample: Sample, columns: list[int], time: TimeColumns) -> list[int]:
    """The columns that only say the time again, as a weekday or a stamp in digits does, or that number the rows."""
    known = sample.times(time) != NONE
    if not time.dates or time.form == "count" or len(np.unique(sample.times(time))) < FEW_ROWS:
        return []
    shapes = Counter(vocabulary.shape_of(sample.names[column]) for column in columns)
    # A sensor is named like its fellows, as "D4" is like "D1".
    loners = [c for c in at_ends(columns) if shapes[vocabulary.shape_of(sample.names[c])] == 1 and sample.is_whole(c)]
    rows = np.flatnonzero(known)[:: 1 + sample.rows // 2000]
    calendar = calendar_parts(sample.times(time)[rows]) if loners else []

    def is_echo(column: int) -> bool:
        name = sample.names[column]
        numbers = sample.numbers(column)[rows]
        if unit := UNITS.get(numeric_form(sample.cells(column)) or ""):
            return bool(np.all(np.abs(numbers * unit[2] - sample.times(time)[rows]) <= DAY))
        if vocabulary.numbers_rows(name) and (np.diff(sample.numbers(column)) == 1).mean() > 0.95:
            return True
        is_part = len(name) > 1 and numbers.any() and any((numbers == part).all() for part in calendar)
        return is_part or holds_stamps(sample, column)

    found = list(filter(is_echo, loners))
    # Alone, a 3 throughout March may as well be a stuck sensor.
    is_telling = any(sample.values(column).max() > 1000 or sample.distinct([column]) > 1 for column in found)
    return found if is_telling and len(found) < len(columns) else []


def statuses(sample: Sample, columns: list[int]) -> list[int]:
    """The columns such as "A_valid" and "B_valid": each named after a sensor in one way, and with a few values."""
    by_name = {sample.names[column]: column for column in columns}
    by_affix = defaultdict(list)
    for name, column in by_name.items():
        for match in (re.fullmatch(form, name) for form in AFFIXED):
            if match and match["sensor"] in by_name:
                by_affix[match["affix"]].append((column, by_name[match["sensor"]]))
    return [
        column
        for pairs in by_affix.values()
        if len(pairs) > 1
        and all(sample.distinct([status]) <= FEW_VALUES for status, _ in pairs)
        and any(sample.distinct([status]) > 1 or sample.values(status).any() for status, _ in pairs)
        and np.median([sample.distinct([sensor]) for _, sensor in pairs]) > MANY_VALUES
        for column, _ in pairs
    ]
