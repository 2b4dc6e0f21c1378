"""The batches of one table as readings: a sensor, a time and a value for each cell."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glskf_dist.errors import InputError
from glskf_dist.io.options import ReadOptions
from glskf_dist.io.record import Habits
from glskf_dist.io.tables.detect.periods import moved
from glskf_dist.io.tables.detect.plan import Plan
from glskf_dist.io.tables.numbers import Numbers, is_gap, is_number
from glskf_dist.io.tables.quality import failing
from glskf_dist.io.tables.sensors import Sensors
from glskf_dist.io.tables.stamps import DAY, NONE
from glskf_dist.io.tables.table import Batch, Notes, Table, as_text, fold, tidy
from glskf_dist.io.tables.times import Ambiguous, DateOrder, Stamps
from glskf_dist.io.tables.zones import Zones, check_years


class Readings(NamedTuple):
    """Arrays of one length. An empty cell is here too, as NaN, since it shows that its time exists."""

    sensors: np.ndarray
    times: np.ndarray
    values: np.ndarray  # variables x readings
    lines: np.ndarray

    def keep(self, kept: np.ndarray) -> "Readings":
        return Readings(self.sensors[kept], self.times[kept], self.values.compress(kept, axis=1), self.lines[kept])


@dataclass
class Shared:
    """What all the files of a run add to."""

    reading: ReadOptions
    habits: Habits  # what was detected in the archive's earlier files
    notes: Notes
    sensors: Sensors
    zones: Zones
    rows: int = 0  # that have a time
    rows_without: int = 0
    may_have_ids: bool = False  # a column changes that was constant in the sample


class Converter:
    """Turns the batches of one table into readings, by its plan."""

    def __init__(self, table: Table, plan: Plan, order: DateOrder, prefix: list[str], shared: Shared) -> None:
        """`prefix` is the id that the file's name gives, if any."""
        self.table = table
        self.plan = plan
        self.order = order
        self.prefix = prefix
        self.shared = shared
        self.notes = shared.notes
        self.numbers = Numbers(shared.reading, table.semicolons, shared.notes, shared.habits.decimal)
        self.counted = not shared.reading.step or shared.reading.start is None
        self.counted &= not plan.time.columns or plan.time.form == "count"

    def __iter__(self) -> Iterator[Readings]:
        for batch in self.table.batches(self.notes):
            batch, stamps = self._timed(batch)
            if len(batch.lines) and len((readings := self._readings(batch, stamps)).times):
                yield readings

    def _timed(self, batch: Batch) -> tuple[Batch, Stamps]:
        """The rows that have a time, and their times."""
        time, reading = self.plan.time, self.shared.reading
        if not time.columns:
            stamps = Stamps(np.arange(len(batch.lines)) + self.shared.rows)
        else:
            try:
                stamps = time.read(batch.columns, self.order)
            except Ambiguous as doubt:
                row = pc.index(pc.starts_with(as_text(batch.columns[time.columns[0]]), doubt.date), True).as_py()
                raise InputError(f"{self.table.place(batch.lines[row])}: {doubt.problem}") from None
        if not (kept := stamps.wall != NONE).all():
            self._account_for(batch.keep(~kept))
            offsets = None if stamps.offsets is None else stamps.offsets[kept]
            batch, stamps = batch.keep(kept), Stamps(stamps.wall[kept], offsets)
        if (not time.columns or time.form == "count") and reading.step and reading.start is not None:
            stamps = Stamps(reading.start.value // 1000 + stamps.wall * (reading.step.value // 1000))
        self.shared.rows += len(batch.lines)
        return batch, stamps

    def _account_for(self, timeless: Batch) -> None:
        """A title, a total or a repeated header is dropped. A reading with a faulty time is an error."""
        columns = [as_text(column).to_pylist() for column in timeless.columns]
        for line, cells in zip(timeless.lines, zip(*columns, strict=True), strict=True):
            text = tidy(" ".join(cells[column] for column in self.plan.time.columns))
            place, has_value = self.table.place(line), any(is_number(cells[c]) for c in self.plan.values)
            if not any(map(str.strip, cells)):
                self.notes.drop("blank", 1, place)
            elif fold(text) == fold(" ".join(self.table.names[column] for column in self.plan.time.columns)):
                if list(map(fold, cells)) != list(map(fold, self.table.names)):
                    raise InputError(f"{place} is a header with other columns; split the file there, and give both")
                self.notes.drop("repeated header", 1, place)
                if not self.plan.ids and self.notes.dropped["no time and no value"]:
                    cure = "if that is of another sensor, split the file there, and pass --id-from file"
                    self.notes.warn("sections", f"{place} starts a new table under a title; {cure}")
            elif (cells[0].startswith("#") and not is_gap(cells[0])) or not has_value:
                self.notes.drop("no time and no value", 1, place)
            elif not re.search(r"\d", text):
                self.notes.drop("no time", 1, place)
                self.shared.rows_without += 1
            else:
                order = f" (the order is {self.order.order})" if self.order.order else ""
                problem = f'"{text[:60]}" is not a time{order}; correct it, check --time, --time-format and'
                self.notes.bad("unreadable time", 1, place, problem + " --date-order")

    def _readings(self, batch: Batch, stamps: Stamps) -> Readings:
        plan, table = self.plan, self.table

        def cell(column: int, row: int) -> str:
            return f'{table.place(batch.lines[row])}, column "{table.names[plan.values[column]]}"'

        values = self.numbers.read([batch.columns[column] for column in plan.values], cell)
        if plan.requirements:
            values = self._without_failures(values, batch)
        sensors = self._sensors(batch)
        self._check_steady(batch)
        if plan.places:
            self._note_places(batch, sensors)
        wall = self._slots(batch, stamps) if plan.slots else stamps.wall

        cells = values[:1] if self.shared.reading.variables else values  # those of one variable

        def flat(array: np.ndarray) -> np.ndarray:
            return array.reshape(-1) if array.size == cells.size else np.broadcast_to(array, cells.shape).ravel()

        readings = Readings(flat(sensors), flat(wall), values.reshape(-1, cells.size), flat(batch.lines))
        offsets = None if stamps.offsets is None else flat(stamps.offsets)
        kept = self._wanted(readings)
        if plan.slots and (absent := readings.times == NONE).any():
            if (lost := absent & ~np.isnan(readings.values[0])).any():
                place = table.place(readings.lines[lost.argmax()])
                self.notes.drop("value on a day that its month lacks", int(lost.sum()), place)
            kept = kept & ~absent
        if sensors.min() < 0:
            nameless = sensors[0] < 0
            self.notes.drop("no id", int(nameless.sum()), table.place(batch.lines[nameless.argmax()]))
            self.shared.rows_without += int(nameless.sum())
            kept = kept & (readings.sensors >= 0)
        if not np.all(kept):
            readings = readings.keep(np.asarray(kept))
            offsets = None if offsets is None else offsets[kept]
        return readings if self.counted or not len(readings.times) else self._in_utc(readings, offsets)

    def _check_steady(self, batch: Batch) -> None:
        """The first site's rows may have filled the whole sample."""
        for column, label in self.plan.steady.items():
            cells = as_text(batch.columns[column]).unique().to_pylist()
            self.shared.may_have_ids |= any(tidy(cell) != label and not is_gap(cell) for cell in cells)

    def _slots(self, batch: Batch, stamps: Stamps) -> np.ndarray:
        """The time of each cell, as an array of columns x rows."""
        starts = np.array(self.plan.slots)[:, None]
        if self.plan.layout == "days":
            return self._days(batch, stamps) + starts
        return moved(stamps.wall, starts, self.plan.layout)

    def _days(self, batch: Batch, stamps: Stamps) -> np.ndarray:
        """Where each row's day starts. A date may carry the end of the first slot, or the time of its export."""
        clocks = stamps.wall % DAY
        late = clocks > DAY // len(self.plan.slots)
        if stamps.offsets is not None:  # a local midnight, written in UTC
            return stamps.wall - np.where(late, 0, clocks)
        if late.any():
            place = self.table.place(batch.lines[late.argmax()])
            self.notes.warn("clock", f"{place} has a clock time in its date; the slots were counted from midnight")
        return stamps.wall - clocks

    def _without_failures(self, values: np.ndarray, batch: Batch) -> np.ndarray:
        failed = failing(self.plan.requirements, batch, self.plan.values, self.table) & ~np.isnan(values)
        if failed.any():
            place = self.table.place(batch.lines[failed.any(axis=0).argmax()])
            self.notes.drop("readings that fail --require", int(failed.sum()), place)
        return np.where(failed, np.nan, values)

    def _wanted(self, readings: Readings) -> np.ndarray | bool:
        start, end = self.shared.reading.start, self.shared.reading.end
        if start is None and end is None:
            return True
        if self.counted:
            raise InputError(f"{self.table.source} has no dates; pass both --start and --step to give it some")
        kept = readings.times >= (NONE if start is None else start.value // 1000)
        kept &= True if end is None else readings.times < end.value // 1000
        if (outside := ~kept & (readings.times != NONE)).any():
            lines = np.unique(readings.lines[outside])
            self.notes.drop("outside --start and --end", len(lines), self.table.place(lines[0]))
        return kept

    def _in_utc(self, readings: Readings, offsets: np.ndarray | None) -> Readings:
        def place(index: int) -> str:
            return self.table.place(readings.lines[index])

        check_years(readings.times, place)
        times = self.shared.zones.instants(Stamps(readings.times, offsets), readings.sensors, place)
        if not self.shared.zones.zone or not (skipped := times == NONE).any():
            return readings._replace(times=times)
        if (lost := skipped & ~np.isnan(readings.values).all(axis=0)).any():
            self.notes.drop("value at a time that the clocks skipped", int(lost.sum()), place(int(lost.argmax())))
        return readings._replace(times=times).keep(~skipped)

    def _sensors(self, batch: Batch) -> np.ndarray:
        """Numbers that broadcast to columns x rows."""
        plan, sensors = self.plan, self.shared.sensors
        suffixes = [[self.table.names[column]] for column in plan.values] if plan.by_column else [[]]
        if plan.ids:
            return sensors.of_rows([batch.columns[column] for column in plan.ids], self.prefix, suffixes)
        nameless = "site" if self.shared.reading.variables else "value"
        labels = ["\x1f".join(self.prefix + suffix) or nameless for suffix in suffixes]
        return np.array([[sensors.number(label)] for label in labels], np.int32)

    def _note_places(self, batch: Batch, sensors: np.ndarray) -> None:
        known = self.shared.sensors.places
        for numbers in sensors:
            found, rows = np.unique(numbers, return_index=True)
            new = [index for index, number in enumerate(found.tolist()) if number not in known]
            texts = [
                as_text(batch.columns[self.plan.places[name]].take(pa.array(rows[new], pa.int64())))
                for name in ("latitude", "longitude")
            ]
            for number, *pair in zip(found[new].tolist(), *(text.to_pylist() for text in texts), strict=True):
                latitude, longitude = (_degrees(text) for text in pair)
                known[number] = latitude, longitude


def _degrees(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.nan
