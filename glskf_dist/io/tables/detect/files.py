"""The plans of many files. Those that follow each other with the same columns are judged together."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from glskf_dist.errors import InputError
from glskf_dist.io.options import ReadOptions
from glskf_dist.io.record import Habits
from glskf_dist.io.sources import TABLE_SUFFIXES, TEXT_SUFFIXES
from glskf_dist.io.tables import vocabulary
from glskf_dist.io.tables.detect.plan import Plan, find_plan
from glskf_dist.io.tables.detect.sample import FEW_ROWS, ROWS, SEARCHED_COLUMNS, Piece, Sample, times_of
from glskf_dist.io.tables.detect.times import is_register
from glskf_dist.io.tables.formats import open_table
from glskf_dist.io.tables.formats.melted import melted
from glskf_dist.io.tables.formats.source import Source
from glskf_dist.io.tables.stamps import NONE, is_stamp
from glskf_dist.io.tables.table import Batch, NoReadings, NoRows, Notes, Table, as_text, fold, listed

SAMPLED_FILES = 16
SAMPLED_CELLS = 2**22


class Planned(NamedTuple):
    table: Table
    prefix: str  # the id that the file's name gives, if that is asked for
    plan: Plan


class _Opened(NamedTuple):
    source: Source
    table: Table
    prefix: str
    head: Batch


def plan_files(
    sources: Sequence[Source], reading: ReadOptions, habits: Habits, notes: Notes, thorough: bool = False
) -> list[Planned]:
    """Look at the top of every file before any is read through, so that a refusal comes early.

    Args:
        habits: What was detected in the archive's earlier files.
        thorough: Find the ids in rows from all over the files, which takes one more pass over them.
    """
    planned: list[Planned] = []
    refusals: list[InputError] = []
    groups = (_heads(group) for _, group in groupby(_opened(sources, reading, refusals), key=_likeness))
    for files, sample in _without_registers(groups, reading, refusals):
        try:
            plan = find_plan(sample, habits)
        except NoReadings as refusal:
            if sample.table.unmarked:
                refusal = NoReadings(f"{refusal}; if its columns touch, pass --widths, as in --widths 6,10,5")
            # An archive, and a folder's old workbooks, often hold a list of the sites beside the readings.
            if not (files[0].source.member or files[0].source.path.suffix.lower() == ".xls"):
                raise refusal from None
            refusals.append(refusal)
            continue
        if thorough and plan.time.dates:
            plan = find_plan(Sample(files[0].table, _cross_section(files, plan, reading), reading), habits, plan.time)
        planned += [Planned(file.table, file.prefix, plan) for file in files]
        if not habits.layout:
            found = plan.habits(files[0].table.names, reading)
            habits = replace(habits, id=found.id, clock=habits.clock or found.clock)
            habits = replace(habits, time_format=habits.time_format or found.time_format)
    if refusals and not planned:
        raise refusals[0]
    if refusals:
        cause = str(refusals[0]).split(";")[0]
        notes.warn("empty", f"{cause}; such files were passed over")
    _remark(planned, notes)
    _check_quantities(planned, reading, habits)
    return planned


def _without_registers(
    groups: Iterable[tuple[list[_Opened], list[Piece]]], reading: ReadOptions, refusals: list[InputError]
) -> Iterator[tuple[list[_Opened], Sample]]:
    """Each group with its sample. In an archive, a list of sites with their dates counts only if it has no other."""
    registers = []
    has_others = False
    for files, pieces in groups:
        sample = Sample(files[0].table, pieces, reading)
        if files[0].source.member and is_register(sample):
            registers.append((files, sample))
        else:
            has_others = True
            yield files, sample
    if has_others:
        refusals += [NoReadings(f"{sample.table.source} has only scattered dates") for _, sample in registers]
    else:
        yield from registers


def _opened(sources: Sequence[Source], reading: ReadOptions, refusals: list[InputError]) -> Iterator[_Opened]:
    for source in sources:
        try:
            table = melted(open_table(source, reading), reading)
            head = next(table.batches(Notes(skip_bad=reading.skip_bad)), None)
            if head is None:
                raise NoRows(f"cannot read {source}: it has no rows of readings; check the file")
        except InputError as refusal:
            is_table = PurePosixPath(source.member).suffix.lower() in TABLE_SUFFIXES + TEXT_SUFFIXES
            is_other = source.member and (isinstance(refusal, NoReadings) or not is_table)
            if not (is_other or isinstance(refusal, NoRows)):
                raise
            refusals.append(refusal)
        else:
            yield _Opened(source, table, source.label(reading.id_from) if reading.id_from else "", head)


def _likeness(file: _Opened) -> object:
    """What files must share to be judged together: the header, the types, and the look of the times."""
    firsts = [as_text(column[:1])[0].as_py().strip() for column in file.head.columns[:SEARCHED_COLUMNS]]
    looks = [
        (is_stamp(cell), len(cell) > 10, len(cell) // 3 if len(cell) > 5 and vocabulary.names_time(name) else 0)
        for name, cell in zip(file.table.names, firsts, strict=False)
        if is_stamp(cell) or vocabulary.names_time(name)
    ]
    clocks = [row for row in file.table.other_headers if sum(":" in cell for cell in row) > 3]
    return file.table.names, [column.type for column in file.head.columns], looks, clocks


def _heads(group: Iterable[_Opened]) -> tuple[list[_Opened], list[Piece]]:
    """The files, and the first rows of some of them from all over the list. The first file gives the most."""
    files: list[_Opened] = []
    pieces: list[Piece] = []
    stride = 1
    for index, file in enumerate(group):
        if index % stride == 0:
            rows = min(ROWS, SAMPLED_CELLS // len(file.head.columns)) // (SAMPLED_FILES if index else 1) + 1
            # A copy, since a slice would keep the whole batch in memory.
            pieces.append(
                (file.prefix, [pa.concat_arrays([c[:rows]]) if index else c[:rows] for c in file.head.columns])
            )
        if len(pieces) > SAMPLED_FILES:
            pieces = pieces[::2]
            stride *= 2
        files.append(file._replace(head=Batch([], file.head.lines[:0].copy())))
    return files, pieces


def _cross_section(files: list[_Opened], plan: Plan, reading: ReadOptions) -> list[Piece]:
    """All the rows of some of the times. Each time draws a lot, and the bar falls until the rows are few enough."""
    most = min(ROWS, SAMPLED_CELLS // len(files[0].table.names))
    kept: list[tuple[str, Batch, np.ndarray]] = []
    bar = np.uint64(2**64 - 1)
    for file in files:
        for batch in file.table.batches(Notes(skip_bad=True)):
            times = times_of(batch.columns, plan.time, reading)
            lots = (times // 1000).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing
            chosen = (lots <= bar) & (times != NONE)
            kept.append((file.prefix, batch.keep(chosen), lots[chosen]))
            drawn = np.concatenate([lots for _, _, lots in kept])
            if len(drawn) > 2 * most:
                bar = max(np.partition(drawn, most)[most], np.unique(drawn)[:FEW_ROWS][-1])
                kept = [(prefix, batch.keep(lots <= bar), lots[lots <= bar]) for prefix, batch, lots in kept]
    return [(prefix, batch.columns) for prefix, batch, _ in kept]


def _remark(planned: list[Planned], notes: Notes) -> None:
    unused: dict[str, None] = {}
    for table, _, plan in {id(each.plan): each for each in planned}.values():
        unused |= dict.fromkeys(plan.unused(table.names))
        notes.remark(plan.describe(table.names))
        if plan.constants:
            names = listed([table.names[column] for column in plan.constants])
            notes.warn("constants", f"{names} never change(s) and was not read; --layout wide reads it as a sensor")
        if plan.asides:
            names = listed([table.names[column] for column in plan.asides])
            notes.warn("asides", f"{names} only describe(s) the rows; --layout wide reads it as a sensor")
    if unused:
        notes.remark(f"columns not read: {listed(list(unused))}")


def _check_quantities(planned: list[Planned], reading: ReadOptions, habits: Habits) -> None:
    quantities = {
        fold(table.names[plan.values[0]]): table.source for table, _, plan in planned if plan.layout == "long"
    }
    if len(quantities) > 1 and not reading.value and not reading.variables:
        (one, here), (other, there) = list(quantities.items())[:2]
        raise InputError(
            f'{here} holds "{one}" and {there} holds "{other}"; if they are one quantity, pass --value for each name, '
            "and if they are two, --variables"
        )
    others = sorted(set(quantities) - set(map(fold, habits.value)))
    if others and habits.value and not reading.value and not reading.variables:
        raise InputError(
            f'{quantities[others[0]]} holds "{others[0]}", but the earlier files held {listed(habits.value)}; '
            f'if it is the same quantity in the same unit, pass --value "{others[0]}"'
        )
    absent = {fold(name) for name in reading.value if not {",", "*"} & set(name)}
    absent -= {fold(name) for each in planned for name in each.table.names} if absent else set()
    if absent and planned:
        names = listed(planned[-1].table.names, 20)
        raise InputError(f'no file has the column "{min(absent)}"; choose --value from: {names}')
