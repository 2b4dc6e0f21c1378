"""Which columns hold the time: one, a date beside a clock, or the parts of a date."""

import re
from functools import partial

import numpy as np
import pandas as pd

from glskf_dist.errors import InputError
from glskf_dist.io.record import Habits
from glskf_dist.io.tables import vocabulary
from glskf_dist.io.tables.detect.clocks import is_daily, with_clock
from glskf_dist.io.tables.detect.dates import (
    MANY_TIMES,
    date_parts,
    evenness,
    form_of,
    has_run_of_days,
    holds_bare_times,
    holds_part,
    holds_stamps,
    lies_within,
    named_parts,
)
from glskf_dist.io.tables.detect.sample import Sample, at_ends
from glskf_dist.io.tables.stamps import DAY, NONE, SPAN, is_stamp
from glskf_dist.io.tables.table import NoReadings
from glskf_dist.io.tables.times import TimeColumns, numeric_form

CURE = 'name the column with --time, and its form with --time-format, as in "%d.%m.%Y %H:%M"'
SPAN_OF_ONE = re.compile(SPAN.replace(r"\x{2013}", "\u2013"))


def find_time(sample: Sample, given: list[int], free: list[int], habits: Habits) -> TimeColumns:
    """`given` are the columns that `--time` names, and `free` those that have no other role."""
    if given:
        return _with_midnights(sample, with_clock(sample, _as_given(sample, given, habits), free, habits), habits)
    dates = _by_pattern(sample, free) if sample.reading.time_format else []
    dates = dates or _dates(sample, free, habits)
    if not dates:
        return _undated(sample, free, habits)
    others = [column for column in free if all(column not in time.dates for time in dates)]
    has_clock = len(dates) > 1 and any(
        not is_daily(sample, time) and evenness(sample.times(time)) > 0.5 for time in dates
    )
    time = _choose(sample, [with_clock(sample, time, others, habits, has_clock) for time in dates], others)
    return _with_midnights(sample, time, habits)


def is_register(sample: Sample) -> bool:
    """Whether the table is a list of sites or of changes to them: its only times are days that lie far apart."""
    columns = at_ends(list(range(len(sample.names))))
    if any(sample.kind(column) == "clock" for column in columns):
        return False
    written = [c for c in columns if sample.kind(c) == "stamp" or _is_compact(sample, c)]
    times = [sample.times(TimeColumns((column,))) for column in written]
    days = [np.unique(each[each != NONE]) for each in times]
    are_scattered = all(not (each % DAY).any() and evenness(each) < 0.3 for each in days)
    return are_scattered and any(len(each) > 1 and np.median(np.diff(each)) > 7 * DAY for each in days)


def _is_compact(sample: Sample, column: int) -> bool:
    return sample.kind(column) == "number" and numeric_form(sample.cells(column)) is None


def _with_midnights(sample: Sample, time: TimeColumns, habits: Habits) -> TimeColumns:
    """Where rows give the end of their step, the last of a date may say 00:00. The next date's first row follows it."""
    if time.form == "count":
        return time
    if habits.midnight_ends and tuple(sample.names[column] for column in time.columns) == habits.time:
        return time._replace(midnight_ends=True)
    times = sample.times(time)[sample.times(time) != NONE]
    steps = np.diff(times)
    before = steps[(steps != 0) & (times[1:] % DAY == 0)]
    after = steps[(steps != 0) & (times[:-1] % DAY == 0)]
    if not len(before) or np.count_nonzero(steps > 0) < max(MANY_TIMES, 0.9 * np.count_nonzero(steps)):
        return time
    comes_last = np.mean((before < 0) & (before > -DAY)) > 0.9
    ends_day = (after > DAY).any() and not ((after > 0) & (after < DAY)).any()
    return time._replace(midnight_ends=bool(comes_last and ends_day))


def _as_given(sample: Sample, columns: list[int], habits: Habits) -> TimeColumns:
    if pattern := sample.reading.time_format:
        for count in range(len(columns), 0, -1):
            time = TimeColumns(tuple(columns[:count]), pattern, tuple(columns[count:]))
            if _is_readable(sample, time._replace(clocks=())):
                return time
        if sample.kind(columns[0]) != "stamp":
            example = " ".join(sample.cells(column)[0] for column in columns if sample.cells(column))
            raise InputError(
                f'"{example}" in {sample.table.source} is not written as "{pattern}"; correct --time-format'
            )
    columns = sorted(columns, key=lambda column: sample.kind(column) == "clock")
    if len(columns) >= 2 and sample.kind(columns[0]) != "stamp":
        is_in_order = len(columns) >= 3 and all(map(partial(holds_part, sample), columns, ("year", "month", "day")))
        in_order = TimeColumns(tuple(columns[:3]), "parts")
        parts = named_parts(sample, columns[:3]) or (in_order if is_in_order else None)
        parts = parts or date_parts(sample, columns[:3], loosely=True)
        if not parts and len(columns) == 2 and all(map(partial(holds_part, sample), columns, ("year", "month"))):
            parts = in_order if sample.values(columns[0])[0] > 1600 else None
        if parts or (len(columns) >= 3 and holds_part(sample, columns[0], "year")):
            time = parts or in_order
            return time._replace(clocks=tuple(column for column in columns if column not in time.dates))
    return _in_one_column(sample, columns[0], habits)._replace(clocks=tuple(columns[1:]))


def _in_one_column(sample: Sample, column: int, habits: Habits, asking: bool = True) -> TimeColumns:
    """A stamp such as 08:00-09:00 has an offset if its end stays the same, and is a span of time if that moves on."""
    if sample.kind(column) != "stamp":
        return TimeColumns((column,), form_of(sample, column, habits, asking))
    spans = [SPAN_OF_ONE.fullmatch(cell) for cell in set(sample.cells(column))]
    ends = {span[2] for span in spans if span}
    is_span = all(spans) and (len(ends) > 6 or any(map(is_stamp, ends)) or max(ends)[:2] > "14")
    return TimeColumns((column,), "span" if is_span else None)


def _is_readable(sample: Sample, time: TimeColumns) -> bool:
    return bool(np.mean(sample.times(time) != NONE) > 0.5)


def _by_pattern(sample: Sample, free: list[int]) -> list[TimeColumns]:
    """The single columns, or else the neighbouring ones, that are written as `--time-format` says."""
    pattern = str(sample.reading.time_format)
    free = at_ends(free)
    for count in range(1, pattern.count(" ") + 2):
        runs = [TimeColumns(tuple(free[start : start + count]), pattern) for start in range(len(free) - count + 1)]
        if found := [time for time in runs if _is_readable(sample, time)]:
            return found
    if any(sample.kind(column) == "stamp" for column in free):
        return []
    raise InputError(
        f'no column of {sample.table.source} is written as "{pattern}"; correct --time-format, or pass --time'
    )


def _dates(sample: Sample, free: list[int], habits: Habits) -> list[TimeColumns]:
    """Every way in which the table tells a date."""
    found = [_in_one_column(sample, column, habits) for column in free if sample.kind(column) == "stamp"]
    is_plain = len(found) == 1 and sample.distinct(found[0].dates) > MANY_TIMES
    is_plain = is_plain and evenness(sample.times(found[0])) > 0.5
    if is_plain and not (is_daily(sample, found[0]) and sample.distinct(found[0].dates) < sample.rows):
        return found
    if not is_plain and (parts := date_parts(sample, at_ends(free), loosely=False)):
        found.append(parts)
    elif found and not is_plain:
        found += _months_beside(sample, found, at_ends(free))
    named = [c for c in free if vocabulary.names_time(sample.names[c]) and sample.kind(c) == "number"]
    # Beside a plain date, a number under a name such as "travel time" is a reading, whatever its size.
    named = [column for column in named if not found or vocabulary.names_only_time(sample.names[column])]
    numeric = _numeric_dates(sample, named, habits, asking=not found)
    if not numeric and all(is_daily(sample, time) and not has_run_of_days(sample, time) for time in found):
        numeric = [TimeColumns((column,)) for column in at_ends(free) if holds_stamps(sample, column)]
    return found + numeric[:1] or _last_resort(sample, at_ends(free), habits)


def _months_beside(sample: Sample, stamps: list[TimeColumns], free: list[int]) -> list[TimeColumns]:
    """The year and month of the readings, where the `stamps` are other dates, as those on which the sites opened."""
    months = date_parts(sample, free, loosely=True)
    if not months or any(lies_within(sample, time, months, "M") for time in stamps):
        return []
    return [months] if evenness(sample.times(months)) > 0.5 else []


def _last_resort(sample: Sample, free: list[int], habits: Habits) -> list[TimeColumns]:
    """Dates in forms that other numbers may have by chance."""
    parts = date_parts(sample, free, loosely=True)
    if parts and (parts.form != "parts" or sample.distinct(parts.dates) > 1):
        return [parts]
    if any(vocabulary.names_time(sample.names[c]) and not vocabulary.names_clock(sample.names[c]) for c in free):
        return []
    bare = [column for column in free if holds_bare_times(sample, column, habits)]
    return [_in_one_column(sample, column, habits) for column in bare[:1]]


def _numeric_dates(sample: Sample, columns: list[int], habits: Habits, asking: bool) -> list[TimeColumns]:
    """The first of these columns that holds dates. Those after it may be its clock, as 081500 is."""
    for column in columns:
        time = _in_one_column(sample, column, habits, asking)
        if time.form != "count" and (asking or time.form != "serial"):
            return [time]
    return []


def _undated(sample: Sample, free: list[int], habits: Habits) -> TimeColumns:
    """A column that counts the steps or has a time's name, or else none."""
    names = sample.names
    named = [column for column in free if vocabulary.names_time(names[column]) and sample.kind(column) != "empty"]
    named = [column for column in named if vocabulary.names_only_time(names[column])]
    named = [column for column in named if len(names[column]) > 1 or _goes_evenly(sample, column)]
    if len(named) > 1:  # as with a temperature "T" beside the column "step"
        named = [c for c in named if sample.kind(c) != "number" or sample.is_whole(c)] or named
    if len(named) > 1 or any(sample.kind(column) == "clock" for column in free):
        raise NoReadings(f"{sample.table.source} has no column of dates that can be read; {CURE}")
    columns = named or [column for column in free[:1] if column == 0 and _counts_up(sample, column)]
    return TimeColumns(tuple(columns), form_of(sample, columns[0], habits)) if columns else TimeColumns()


def _goes_evenly(sample: Sample, column: int) -> bool:
    """Whether a column such as "T" may be a time. Plain numbers must mostly move by one step, as readings do not."""
    if sample.kind(column) != "number" or numeric_form(sample.cells(column)) != "count":
        return True
    steps = np.diff(sample.numbers(column)[~np.isnan(sample.numbers(column))]).round(6)
    counts = np.unique(steps[steps != 0], return_counts=True)[1]
    return counts.max(initial=0) >= 0.7 * counts.sum()


def _counts_up(sample: Sample, column: int) -> bool:
    """Whether a column with no telling name rises evenly, through numbers that can be dates or from 0 or 1."""
    if sample.kind(column) != "number" or len(sample.names) < 2:
        return False
    numbers = pd.Series(sample.numbers(column)[:200]).dropna().to_numpy()
    steps = np.diff(numbers)
    if len(numbers) < 8 or not steps.any():
        return False
    if numeric_form(sample.cells(column)) == "count":
        return numbers[0] in (0, 1) and bool((steps == 1).all())
    return (steps >= 0).all() and np.isclose(steps[steps > 0], np.median(steps[steps > 0]), rtol=1e-3).mean() > 0.8


def _choose(sample: Sample, times: list[TimeColumns], others: list[int]) -> TimeColumns:
    """The time of the readings varies within a sensor, covers its span evenly, and is the finest that does."""
    if len(times) == 1:
        return times[0]
    names = sample.names
    ids = [column for column in at_ends(others) if vocabulary.id_rank(names[column]) > 1]
    ids = sample.find(sample.reading.id, "--id") or [c for c in ids if 2 * sample.distinct([c]) <= sample.rows][:1]
    varying = [time for time in times if sample.distinct([*ids, *time.dates]) > sample.distinct(ids)]
    named = [time for time in times if all(vocabulary.names_only_time(names[column]) for column in time.dates)]
    has_one_day = any(sample.distinct(time.dates) == 1 and time.clocks for time in times)
    if has_one_day and not ids:  # the dates that vary may be those on which the sensors were installed
        varying = [time for time in varying if has_run_of_days(sample, time)]
    times = varying or named or times
    times = [time for time in times if not any(_is_day_of(sample, time, other) for other in times)]
    shares = {time: evenness(sample.times(time)) for time in times}
    times = [time for time in times if 2 * shares[time] >= max(shares.values())]
    counts = {time: len(np.unique(sample.times(time))) for time in times}
    if not times[0].clocks:  # with one clock beside them, more dates make more times, and prove nothing
        times = [time for time in times if 2 * counts[time] > max(counts.values())]
    starts = [t for t in times if not {"end", "stop", "to", "bis"} & set(vocabulary.words(names[t.dates[0]]))]
    times = starts or times
    if all(np.array_equal(sample.times(time), sample.times(times[0])) for time in times[1:]):
        return times[0]
    if len(plain := [time for time in times if time.form is None]) == 1 and not has_one_day:
        return plain[0]  # as numbers, the same times may be written in another zone
    flags = " or ".join(sample.as_option("--time", time.columns) for time in times[:6])
    raise InputError(f"{sample.table.source} has several columns of times; pass {flags}")


def _is_day_of(sample: Sample, time: TimeColumns, finer: TimeColumns) -> bool:
    """Whether `time` holds only the dates of `finer`."""
    days = sample.times(time)
    moments = sample.times(finer)
    known = (days != NONE) & (moments != NONE)
    is_finer = len(np.unique(moments)) > 2 * len(np.unique(days))
    return is_finer and not (days[known] % DAY).any() and bool((np.abs(moments - days - DAY // 2)[known] < DAY).all())
