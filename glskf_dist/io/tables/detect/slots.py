"""The columns that are the slots of a day, in a table with a row for each sensor and day."""

import re
from collections import defaultdict

import numpy as np

from glskf_dist.errors import InputError
from glskf_dist.io.tables import vocabulary
from glskf_dist.io.tables.detect.sample import FEW_VALUES, Sample
from glskf_dist.io.tables.stamps import DAY, HOUR, MINUTE, NONE, PERIOD, clock_of, is_clock, length_of
from glskf_dist.io.tables.table import fold

SLOTS_A_DAY = (24, 48, 72, 96, 144, 240, 288, 480, 720, 1440)
MANY_SLOTS = 12  # this many columns that are named for clock times are no coincidence
FEW_PERIODS = 6  # this many such as "7-8", each of which starts where the last one ends, are none either
HOUR_STEM = re.compile(r"[\W_]*((h|hr|he|slot)[\W_]*|.*(hour|hora|heure|stunde|uhr|[\W_][ap]m).*)")

Slots = dict[int, int]  # for each column, its time since midnight


def find_slots(sample: Sample, free: list[int], has_ids: bool) -> Slots:
    """They are named by clock times, in the header or next to it, or else numbered and as many as a day has slots."""
    if slots := clock_slots(sample, free, asking=True):
        return slots
    stem, slots = numbered_slots(sample, free, asking=has_ids)
    if has_ids or not slots or HOUR_STEM.fullmatch(stem):
        return slots
    if vocabulary.id_rank(stem) or stem == "s":
        return {}
    raise InputError(
        f"the {len(slots)} numbered columns of {sample.table.source} could be sensors or the slots of a day; "
        "pass --layout wide or --layout days"
    )


def clock_slots(sample: Sample, free: list[int], asking: bool = False) -> Slots:
    """Unless `asking`, the first of several runs of slots is taken."""
    for row in (sample.names, *sample.table.other_headers):
        names = {column: fold(row[column]) for column in free if column < len(row)}
        slots = _starts({column: name for column, name in names.items() if is_clock(name)})
        # Names such as "Volume 08:15" and "08-09" count only if they follow each other evenly.
        labelled: dict[str, dict[int, str]] = defaultdict(dict)
        for column, name in names.items():
            match = re.fullmatch(r"(\D*)(\d.*?)((?<=\d)[ _][^\d]{4,})?", name)
            if match and (is_clock(match[2]) or PERIOD.fullmatch(match[2])):
                labelled[f"{match[1]}*{match[3] or ''}"][column] = match[2]
        runs = {label: _starts(run) for label, run in labelled.items() if _is_run(run)}
        loose = of_readings(sample, runs, asking)
        slots = loose if len(loose) > len(slots) else slots
        if len(slots) >= 2:
            return dict(zip(slots, _in_sequence(np.array(list(slots.values()))).tolist(), strict=True))
    return {}


def _starts(names: dict[int, str]) -> Slots:
    """The start of each clock time or period, without the totals over longer periods, such as 07:00-19:00."""
    lengths = {column: length_of(name) for column, name in names.items()}
    longest = 1.5 * np.median(list(lengths.values())) if len(names) >= MANY_SLOTS else DAY
    return {column: clock_of(name)[0] for column, name in names.items() if lengths[column] <= longest}


def _is_run(names: dict[int, str]) -> bool:
    times = list(_starts(names).values())
    if len(times) in SLOTS_A_DAY and _is_even(times):
        return True
    steps = set(np.diff(times).tolist()) if NONE not in times else set()
    return len(times) >= FEW_PERIODS and steps == {HOUR} and length_of(next(iter(names.values()))) == HOUR


def of_readings(sample: Sample, runs: dict[str, Slots], asking: bool) -> Slots:
    """Of the runs of slots, by the pattern of their names, the one that holds readings and not their status."""

    def variety(slots: Slots) -> int:
        some = [column for column in list(slots)[:: 1 + len(slots) // 24] if sample.kind(column) == "number"]
        return len({cell for column in some for cell in sample.cells(column)})

    if len(runs) > 1:
        runs = {name: run for name, run in runs.items() if variety(run)} or runs
        runs = {name: run for name, run in runs.items() if variety(run) > FEW_VALUES} or runs
    if len(runs) > 1 and asking:
        flags = " or ".join(f'--value "{name}"' for name in list(runs)[:6])
        raise InputError(f"{sample.table.source} has {len(runs)} columns for each slot of a row; pass {flags}")
    return next(iter(runs.values()), {})


def _is_even(times: list[int]) -> bool:
    return NONE not in times and set(np.diff(times) % DAY) == {DAY // len(times)}


def _in_sequence(times: np.ndarray) -> np.ndarray:
    """A row may run past midnight, as from 00:15 to 00:00, and its names may lack AM and PM or have them wrong."""
    steps = np.diff(times)
    if len(set(times % DAY)) < len(times) or (steps < 0).sum() > 1:
        is_day = set(steps % (DAY // 2)) == {DAY // len(times)}
        return times[0] % (DAY // 2) + np.arange(len(times)) * (DAY // len(times)) if is_day else times
    if (steps < 0).sum() == 1 and times[-1] < times[0]:
        return np.where(times < times[0], times + DAY, times)
    return times


def numbered_names(sample: Sample, free: list[int]) -> dict[str, dict[int, list[int]]]:
    """For each pattern of names, such as "flow*", the numbers in the name of each of its columns."""
    groups: dict[str, dict[int, list[int]]] = defaultdict(dict)
    for column in free:
        name = fold(sample.names[column])
        if numbers := re.findall(r"[0-9]{1,9}", name):
            pattern = re.sub(r"[0-9](.*[0-9])?( ?[ap]m?$)?", "*", name)
            groups[pattern][column] = list(map(int, numbers))
    return groups


def numbered_slots(sample: Sample, free: list[int], asking: bool = False) -> tuple[str, Slots]:
    """What the names share beside their numbers, and the slots that those give."""
    groups = numbered_names(sample, free)
    runs = {pattern: slots for pattern, numbers in groups.items() if (slots := _numbered(sample, numbers))}
    slots = of_readings(sample, runs, asking)
    return re.sub(r"[0-9]+", "", fold(sample.names[min(slots)])) if slots else "", slots


def _numbered(sample: Sample, numbers: dict[int, list[int]]) -> Slots:
    """The names count from 0 or 1 upward, or start with a clock time that has no colon."""
    if len(numbers) == 25 and np.mean(np.abs(sample.numbers(max(numbers))) > 0) < 0.1:
        numbers = dict(list(numbers.items())[:24])  # the last is for the day on which the clocks go back
    count = len(numbers)
    if count not in SLOTS_A_DAY:
        return {}
    firsts = [own[0] for own in numbers.values()]
    lasts = [own[-1] for own in numbers.values()]
    for counted in (firsts, lasts):
        first = min(counted)
        if first <= 1 and sorted(counted) == list(range(first, first + count)):
            return {column: (number - first) * DAY // count for column, number in zip(numbers, counted, strict=True)}
    packed = [clock_of(f"{number:04}")[0] for number in firsts]
    apart = [own[0] * HOUR + (own[1] * MINUTE if len(own) > 1 and count > 24 else 0) for own in numbers.values()]
    for clocks in (packed, apart):
        if NONE not in clocks and max(clocks) <= DAY and _is_even(times := _in_sequence(np.array(clocks)).tolist()):
            return dict(zip(numbers, times, strict=True))
    return {}
