"""The plan of a table: its layout, and the role of each column."""

from collections import Counter
from dataclasses import dataclass, field, replace

from glskf_dist.errors import InputError
from glskf_dist.io.options import ReadOptions
from glskf_dist.io.record import Habits
from glskf_dist.io.tables import vocabulary
from glskf_dist.io.tables.detect.clocks import is_daily
from glskf_dist.io.tables.detect.ids import IdSearch
from glskf_dist.io.tables.detect.packed import refuse_packed
from glskf_dist.io.tables.detect.periods import PARTS, coarse_dates, find_parts, slots_of, starts_periods
from glskf_dist.io.tables.detect.sample import Sample
from glskf_dist.io.tables.detect.sensors import (
    constant_keys,
    echoes,
    may_hold_numbers,
    sensors_and_keys,
    statuses,
    varies_like_readings,
)
from glskf_dist.io.tables.detect.slots import MANY_SLOTS, Slots, clock_slots, find_slots
from glskf_dist.io.tables.detect.times import CURE, find_time
from glskf_dist.io.tables.quality import Requirement, find_requirements
from glskf_dist.io.tables.stamps import DAY
from glskf_dist.io.tables.table import NoReadings, fold, listed
from glskf_dist.io.tables.times import TimeColumns


@dataclass(frozen=True)
class Plan:
    """Columns by number. A sensor is named by the `ids` of its row and, if `by_column`, by its column."""

    layout: str
    time: TimeColumns
    ids: list[int]
    values: list[int]
    by_column: bool = False
    slots: list[int] = field(default_factory=list)  # for each of `values`, its start within the row
    places: dict[str, int] = field(default_factory=dict)
    requirements: list[Requirement] = field(default_factory=list)
    constants: list[int] = field(default_factory=list)  # numbers that were taken for keys, since they never change
    asides: list[int] = field(default_factory=list)  # numbers that repeat the time, or are the sensors' status
    steady: dict[int, str] = field(default_factory=dict)  # possible ids, with the one value that the sample shows

    def describe(self, names: list[str]) -> str:
        def named(columns: list[int]) -> str:
            return listed([names[column] for column in columns], 5)

        time = f"time {named(self.time.columns)}" if self.time.columns else "no time column"
        if self.time.counted and self.time.counted.first:
            time += " (number 1 starts at 00:00)"
        if self.time.midnight_ends:
            time += " (00:00 ends its date)"
        ids = f", id {named(self.ids)}" if self.ids else ""
        values = f"value {named(self.values)}" if self.ids or not self.by_column else "a column a sensor"
        if self.slots:
            period = self.layout.removesuffix("s")
            return f"sensor-{period} table: {time}{ids}, {len(self.slots)} slots a{'n' * (period == 'hour')} {period}"
        return f"{self.layout} table: {time}{ids}, {values}"

    def unused(self, names: list[str]) -> list[str]:
        used = {*self.time.columns, *self.ids, *self.values, *self.places.values()}
        used |= {requirement.column for requirement in self.requirements}
        return [name for column, name in enumerate(names) if name and column not in used]

    def habits(self, names: list[str], reading: ReadOptions) -> Habits:
        """What later files are read by. The sensors of a wide table may change, so only chosen ones are named."""

        def named(columns: list[int]) -> tuple[str, ...]:
            return tuple(names[column] for column in columns)

        is_chosen = reading.value or self.layout == "long" or (self.constants and len(self.values) == 1)
        misnamed = [c for c in self.values if vocabulary.describes_readings(names[c]) or vocabulary.id_rank(names[c])]
        return Habits(
            layout=self.layout,
            time=named(self.time.columns),
            id=named(self.ids),
            value=named(self.values) if is_chosen else (),
            misnamed=named(misnamed),
            unread=named(self.constants + self.asides),
            clock=self.time.counted,
            time_format=self.time.form if self.time.form and "%" in self.time.form else None,
            midnight_ends=self.time.midnight_ends,
        )


def find_plan(sample: Sample, habits: Habits, time: TimeColumns | None = None) -> Plan:
    """Plan the reading of the sample's files, like the earlier ones where they have the same columns.

    `time` is given when it was settled on other rows.
    """
    reading = _like_earlier(sample, habits)
    requirements = find_requirements(sample, reading.require)
    values = sample.find(reading.variables or reading.value, "--variables" if reading.variables else "--value", False)
    ids = sample.find(reading.id, "--id")
    taken = {*ids, *values}
    free = [column for column in range(len(sample.names)) if column not in taken]
    layout, time, slots = _time_and_parts(sample, reading, habits, time, values, free)
    if {*ids} & {*values} or taken & {*time.columns}:
        raise InputError("one column is named by two of --time, --id and --value; give each its own")
    free = [column for column in free if column not in time.columns]
    judges = {requirement.column for requirement in requirements}
    if values or any(sample.kind(column) == "number" for column in free if column not in judges):
        free = [column for column in free if column not in judges or sample.kind(column) == "text"]

    if slots := slots or _slots(sample, reading, time, ids, values, free):
        plan = _by_period(sample, layout, time, ids, slots, free)
    else:
        plan = _long_or_wide(sample, reading, habits, time, ids, values, free)
    if sample.table.unmarked:
        refuse_packed(sample, time, plan.values)
    return replace(plan, by_column=plan.by_column and not reading.variables, requirements=requirements)


def _like_earlier(sample: Sample, habits: Habits) -> ReadOptions:
    """Complete the options with the columns of an earlier file, if this one has them all."""
    reading = sample.reading
    wanted = {fold(name) for name in habits.time + habits.id + habits.value}
    if not wanted or not wanted <= {fold(name) for name in sample.names}:
        return reading
    reading = replace(reading, time=reading.time or habits.time)
    if reading.layout not in (None, habits.layout) or not (habits.id or habits.value or habits.layout != "wide"):
        return reading
    values = reading.value or (() if reading.variables else habits.value)
    layout = reading.layout if reading.id else reading.layout or habits.layout
    return replace(reading, id=reading.id or habits.id, value=values, layout=layout)


def _time_and_parts(
    sample: Sample, reading: ReadOptions, habits: Habits, time: TimeColumns | None, values: list[int], free: list[int]
) -> tuple[str, TimeColumns, Slots]:
    """The time; and the layout with its slots, if each row is a period other than a day."""
    source = sample.table.source
    given = sample.find(reading.time, "--time")
    is_asked = reading.layout in PARTS
    is_open = not reading.layout and habits.layout != "wide" and not reading.variables
    parts = find_parts(sample, values or free, reading.layout) if is_asked or is_open else None
    others = [column for column in free if not parts or column not in parts.columns]
    coarse = coarse_dates(sample, given or others, parts.layout) if parts else None
    if time is None and coarse:
        time = coarse if coarse.form != "parts" else find_time(sample, given or coarse.columns, others, habits)
    time = time or find_time(sample, given, others, habits)
    is_dated = time.dates and time.form != "count"
    if parts and is_dated and (is_asked or time == coarse or starts_periods(sample, time, parts.layout)):
        return parts.layout, time, slots_of(sample, parts, time, is_asked)
    if is_asked:
        part = PARTS[str(reading.layout)]
        raise InputError(f"{source} shows no time with a column for each {part}; pass --time, and those as --value")
    if parts and not is_dated and parts.are_named(sample):
        raise InputError(
            f"{source} has a column for each {PARTS[parts.layout]}, but its rows show no date; add a column for the "
            "year or the date, or pass --layout wide if each column is a sensor"
        )
    return "days", time, {}


def _slots(
    sample: Sample, reading: ReadOptions, time: TimeColumns, ids: list[int], values: list[int], free: list[int]
) -> Slots:
    if reading.layout not in (None, "days"):
        return {}
    slots: Slots = {}
    is_dated = time.dates and not time.clocks and time.form != "count"
    if is_dated and (
        reading.layout or is_daily(sample, time) or len(clock_slots(sample, values or free)) >= MANY_SLOTS
    ):
        has_id = ids or reading.layout or any(vocabulary.id_rank(sample.names[column]) for column in free)
        repeats = sample.rows - sample.distinct(time.dates) > max(1, sample.rows / 10)
        slots = find_slots(sample, values or free, bool(has_id) or repeats)
        if not slots and reading.layout:
            slots = {column: number * DAY // len(values) for number, column in enumerate(values)}
    source = sample.table.source
    if reading.layout and not slots:
        raise InputError(f"{source} shows no date with the slots of a day; pass --time, and the slots as --value")
    if slots and reading.variables:
        raise InputError(f"{source} has a row for each day, of one quantity; leave out --variables")
    return slots


def _by_period(sample: Sample, layout: str, time: TimeColumns, ids: list[int], slots: Slots, free: list[int]) -> Plan:
    free = [column for column in free if column not in slots]
    search = IdSearch(sample, time, free, list(slots), by_day=True)
    steady: dict[int, str] = {}
    if ids:
        search.check(ids, 1)
    else:
        ids = search.find(1)
        steady = search.steady(ids, 1)
    return Plan(layout, time, ids, list(slots), False, list(slots.values()), _places(sample, ids, free), steady=steady)


def _long_or_wide(
    sample: Sample,
    reading: ReadOptions,
    habits: Habits,
    time: TimeColumns,
    ids: list[int],
    values: list[int],
    free: list[int],
) -> Plan:
    source = sample.table.source
    steady: dict[int, str] = {}
    if time.dates:
        search = IdSearch(sample, time, free, values, by_day=False)
        measures = len(values) or sum(_is_measure(sample, column, time) for column in free)
        if ids or reading.layout == "wide":
            search.check(ids, measures)
        else:
            ids = search.find(measures, habits.layout == "wide")
            steady = {} if habits.layout else search.steady(ids, measures)
    free = [column for column in free if column not in ids]
    if not ids:
        if reading.layout == "long" and not reading.id_from:
            raise InputError(f"{source} shows no column of ids; pass --id with one of: {listed(sample.names, 20)}")
        plan = _wide(sample, reading, habits, time, values, free)
        return replace(plan, steady={c: label for c, label in steady.items() if c not in plan.values})
    if not time.dates:
        raise NoReadings(f"{source} shows no column of times among {listed(sample.names, 20)}; {CURE}")
    values = values or [_only_value(sample, time, ids, free)]
    return Plan("long", time, ids, values, len(values) > 1, places=_places(sample, ids, ids + free), steady=steady)


def _is_measure(sample: Sample, column: int, time: TimeColumns) -> bool:
    if vocabulary.describes_readings(sample.names[column]):
        return varies_like_readings(sample, column, time)
    return sample.kind(column) == "number"


def _only_value(sample: Sample, time: TimeColumns, ids: list[int], free: list[int]) -> int:
    names = sample.names
    unnamed = [c for c in free if not vocabulary.id_rank(names[c]) and not vocabulary.describes_readings(names[c])]
    unnamed += [c for c in free if vocabulary.names_only_time(names[c]) and varies_like_readings(sample, c, time)]
    found = [column for column in sorted(unnamed) if sample.kind(column) == "number"]
    if len(found) > 1 and sample.rows >= 4 * sample.distinct(ids):
        # What never changes within a sensor describes it. Zeros may be a dead sensor's readings.
        changing = [c for c in found if sample.distinct([*ids, c]) > sample.distinct(ids) or not sample.values(c).any()]
        found = changing or found
    if len(found) > 1:
        repeated = echoes(sample, found, time)
        found = [column for column in found if column not in repeated]
    if not found or all(sample.distinct([*ids, column]) == sample.distinct(ids) for column in found):
        found = [column for column in free if varies_like_readings(sample, column, time)] or found
    found = found or [column for column in unnamed if may_hold_numbers(sample, column)]
    found = found or [column for column in free if sample.kind(column) == "number" and names[column]]
    found = [
        column for column in unnamed if fold(names[column]) == "value" and sample.kind(column) == "number"
    ] or found
    if len(found) != 1:
        what = f"{len(found)} columns of numbers" if found else "no column of numbers"
        choices = sample.listed(found or free) or "(none is left)"
        raise InputError(f"{sample.table.source} has {what}; pass --value with one of: {choices}")
    return found[0]


def _wide(
    sample: Sample, reading: ReadOptions, habits: Habits, time: TimeColumns, values: list[int], free: list[int]
) -> Plan:
    source = sample.table.source
    names = sample.names
    labels = [column for column in free if sample.kind(column) == "text" or vocabulary.id_rank(names[column]) > 1]
    if not time.dates and labels and not values:
        raise NoReadings(f"{source} shows no column of times among {listed(names, 20)}; {CURE}")
    constants: list[int] = []
    asides: list[int] = []
    if not values:
        values, keys = sensors_and_keys(sample, habits, time, free)
        if habits.layout == "wide":
            asides = [column for column in values if names[column] in habits.unread and reading.layout != "wide"]
        elif time.dates and reading.layout != "wide":
            asides = echoes(sample, values, time) + statuses(sample, values)
            constants = constant_keys(sample, _without(values, asides), time)
        values = _without(values, asides + constants)
        # In one site's report, which shows itself by its keys, the columns are different quantities.
        are_numbered = len({vocabulary.shape_of(names[column]) for column in values}) == 1
        is_report = reading.id_from or ((keys or (constants and not are_numbered)) and habits.layout != "wide")
        if len(values) > 1 and reading.layout != "wide" and is_report:
            raise InputError(
                f"{source} seems to hold several quantities of one site; pass --value with one or more of: "
                f"{sample.listed(values)}; or --layout wide if each column is a sensor"
            )
        if nameless := [c for c in free if c and not names[c] and sample.kind(c) == "number"]:
            raise InputError(f"column {nameless[0] + 1} of {source} has numbers but no name; name it, or pass --value")
    if not values:
        raise NoReadings(f"{source} shows no column of numbers; pass --value, or check --separator and --decimal")
    name, count = Counter(names[column] for column in values).most_common(1)[0]
    if count > 1:
        raise InputError(f'{source} has {count} columns called "{name}"; rename them, or choose others with --value')
    return Plan("wide", time, [], values, len(values) > 1 or not reading.id_from, constants=constants, asides=asides)


def _without(columns: list[int], others: list[int]) -> list[int]:
    left_out = set(others)
    return [column for column in columns if column not in left_out]


def _places(sample: Sample, ids: list[int], free: list[int]) -> dict[str, int]:
    found = {vocabulary.COORDINATES.get(fold(sample.names[c]), ""): c for c in free}
    found.pop("", None)
    return found if ids and len(found) == 2 else {}
