"""Find the header among titles, blank rows and rows of units."""

import re
from collections import Counter
from typing import NamedTuple

from glskf_dist.errors import InputError
from glskf_dist.io.tables import vocabulary
from glskf_dist.io.tables.numbers import is_gap, is_number
from glskf_dist.io.tables.stamps import is_clock, is_stamp
from glskf_dist.io.tables.table import NoReadings, NoRows, Row, tidy

HEAD_ROWS = 200
FEW_ROWS = 40
SEARCHED_COLUMNS = 40


class Header(NamedTuple):
    names: list[str]
    first_line: int  # of the body
    others: list[list[str]]  # rows next to the header, which may name the slots of a day
    line: int | None = None  # of the header itself


def find_header(head: list[Row], given: int | None, source: str) -> Header:
    """`head` holds the file's first rows. Without a header, the columns are named 1, 2, 3 and so on."""
    rows = [(line, list(map(tidy, cells))) for line, cells in _enough(head, given)]
    has_comments = sum(cells[0].startswith("#") for _, cells in rows if cells) > 1
    rows = [(line, [""] if cells == ["#"] else cells) for line, cells in rows]
    filled = [index for index, (_, cells) in enumerate(rows) if any(cells)]
    if len(filled) < 2:
        raise NoRows(f"cannot read {source}: it has no rows of readings; check the file")
    if given is None:
        body = _first_of_body(rows, filled, source)
        place = _best_header(rows, body)
    elif given:
        place = next((index for index in filled if rows[index][0] == given), None)
        if place is None or place == filled[-1]:
            raise InputError(f"{source} has no header with rows below it on line {given}; correct --header-line")
    else:
        body, place = filled[0], None
    if place is None:
        width = max(len(cells) for _, cells in rows[body:])
        return Header([str(number + 1) for number in range(width)], rows[body][0], [])
    names = rows[place][1]
    if has_comments or vocabulary.names_only_time(names[0].lstrip("# ")):
        names = [names[0].lstrip("# "), *names[1:]]
    others = [cells for _, cells in rows[max(0, place - 2) : place] + rows[place + 1 : place + 2]]
    return Header(names, rows[place + 1][0], others, rows[place][0])


def _enough(head: list[Row], given: int | None) -> list[Row]:
    """The first FEW_ROWS, if their second half is already readings with their times; or else all of `head`."""
    lower = [cells for _, cells in head[FEW_ROWS // 2 : FEW_ROWS]]
    is_body = len({len(cells) for cells in lower}) == 1 and lower[0][1:] and any(map(is_number, lower[0]))
    is_dated = is_body and any(all(is_stamp(cells[column]) for cells in lower) for column in (0, 1))
    is_steady = is_dated and all(len(cells) == len(lower[0]) for _, cells in head[FEW_ROWS:])
    return head[:FEW_ROWS] if is_steady and given is None else head


def _first_of_body(rows: list[Row], filled: list[int], source: str) -> int:
    stamps = {index: {n for n, c in enumerate(rows[index][1][:SEARCHED_COLUMNS]) if is_stamp(c)} for index in filled}
    for column, count in Counter(n for found in stamps.values() for n in sorted(found)).most_common(1):
        dated = [index for index in filled if column in stamps[index]]
        # A title may hold a date too, but it has no number beside it, or a header below it.
        if count > 1 or dated[0] == filled[-1]:
            named = [index for index in filled if index < dated[len(dated) // 2] and _names(rows[index][1], column)]
            widest = max(named, key=lambda index: (_filled(rows[index][1]), -index), default=-1)
            early = [index for index in dated if index < widest]
            titles = len(early) < 4 and not any(any(map(is_number, rows[index][1])) for index in early)
            return next(index for index in dated if index > widest or not titles)
    usual = Counter(len(rows[index][1]) for index in filled[1:]).most_common(1)[0][0]
    for position, index in enumerate(filled):
        cells, above = rows[index][1], rows[filled[position - 1]][1] if position else []
        numbers = sum(map(is_number, cells))
        words = [cell for cell in cells if not is_number(cell) and not is_gap(cell)]
        below = rows[filled[position + 1]][1] if index != filled[-1] else []
        if len(cells) >= usual and _turns_to_numbers(above, cells, below):
            return index
        if not numbers or len(cells) < usual or len(words) > max(2, numbers // 4):
            continue
        if any(map(vocabulary.names_only_time, words)) and index != filled[-1]:
            return filled[position + 1]
        later = [rows[following][1] for following in filled[position + 1 :]]
        headed = _filled(above) >= max(2, len(cells) - 1)
        if headed or not later or not _is_row_of_ids(cells, later, f"{source} line {rows[index][0]}"):
            return index
        return filled[position + 1]
    raise NoReadings(
        f"cannot read {source}: no rows of times and numbers were found at its top; give a table, Zarr, NetCDF or "
        "another known format, or pass --separator and --header-line, or --widths for columns that touch"
    )


def _turns_to_numbers(above: list[str], cells: list[str], below: list[str]) -> bool:
    """Whether a full row of names ends here, and the readings start, whatever text is among those."""

    def heads(upper: list[str], lower: list[str]) -> bool:
        return any(
            is_number(cell) and not is_number(top) and not is_gap(top) for top, cell in zip(upper, lower, strict=False)
        )

    is_header = heads(cells, below) or vocabulary.names_only_time(cells[0])  # of numeric ids, under their labels
    return _filled(above) >= max(2, _filled(cells) - 1) and heads(above, cells) and not is_header


def _names(cells: list[str], column: int) -> bool:
    """Whether the row could be a header whose `column` holds the times."""
    return column < len(cells) and _filled(cells) > 1 and not re.search(r"\d\d", cells[column])


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _is_row_of_ids(cells: list[str], later: list[list[str]], place: str) -> bool:
    """In a table of nothing but numbers, tell a header of numeric ids from a first row of readings."""
    below = [cell for row in later[:20] for cell in row if is_number(cell)]
    if any(cell and not is_number(cell) and not is_gap(cell) for cell in cells):
        return any(
            cell and not is_number(cell) and is_number(under) for cell, under in zip(cells, later[0], strict=False)
        )
    ids = cells if cells[0] else cells[1:]
    if not all(map(str.isdecimal, ids)) or len(set(ids)) < len(ids):
        return False
    if not cells[0] or [int(cell) - int(ids[0]) for cell in ids] == list(range(max(len(ids), 3))):
        return True
    digits = max((len(re.split(r"[.,]", cell.lstrip("-"))[0]) for cell in below), default=0)
    if min(map(len, ids)) > digits or (len(ids) > 2 and sum(map(str.isdecimal, below)) < len(below) / 2):
        return True
    raise InputError(f"{place} could hold ids or readings; pass --header-line with its number, or 0 for no header")


def _best_header(rows: list[Row], body: int) -> int | None:
    """Of the rows that stand together above the body, the one that looks most like names."""
    block: list[int] = []
    for index in reversed(range(body)):
        if _filled(rows[index][1]) > 1 or (len(rows[body][1]) <= 2 and any(rows[index][1])):
            block.append(index)
        elif block:
            break

    def merit(index: int) -> tuple[bool, bool, int, int]:
        cells = rows[index][1]
        roles = any(map(vocabulary.names_only_time, cells[:SEARCHED_COLUMNS]))
        full = _filled(cells) >= _filled(rows[body][1]) - 1
        undated = not any(re.search(r"\d[-/.]\d+[-/.]\d", cell) for cell in cells[:SEARCHED_COLUMNS])
        variety = len(set(cells) - {""}) + (not any(map(is_clock, cells)))
        # Of two rows that both name the time, the lower has the units.
        return roles and full, undated and full, variety, -index if roles else index

    best = max(block, key=merit, default=None)
    return None if best is not None and _filled(rows[best][1]) * 2 < _filled(rows[body][1]) else best
