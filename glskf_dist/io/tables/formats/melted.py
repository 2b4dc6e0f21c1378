"""A table with its dates in the header, given as one with a row for each cell under them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from glskf_dist.io.options import ReadOptions
from glskf_dist.io.tables.stamps import is_stamp
from glskf_dist.io.tables.table import BATCH_CELLS, Batch, Notes, Table, as_text, fold

DATE, VALUE = "header date", "value"  # the names of the two new columns


def melted(table: Table, reading: ReadOptions) -> Table:
    """The table itself, unless most of its columns are named by dates and `--time` names no other."""
    dates = [column for column, name in enumerate(table.names) if is_stamp(name)]
    if len(dates) <= max(2, len(table.names) / 2) or (reading.time and DATE not in fold(",".join(reading.time))):
        return table
    keys = sorted(set(range(len(table.names))) - set(dates))
    stamps = pa.array([table.names[column] for column in dates])
    length = max(1, BATCH_CELLS // (len(dates) * (len(keys) + 2)))

    def batches(notes: Notes) -> Iterator[Batch]:
        for batch in table.batches(notes):
            cells = pa.concat_arrays([as_text(batch.columns[column]) for column in dates])
            count = len(batch.lines)
            for start in range(0, count, length):
                rows, places = np.divmod(
                    np.arange(start * len(dates), min(count, start + length) * len(dates)), len(dates)
                )
                columns = [batch.columns[column].take(rows) for column in keys]
                yield Batch([*columns, stamps.take(places), cells.take(places * count + rows)], batch.lines[rows])

    names = [table.names[column] for column in keys]
    return replace(table, names=[*names, DATE, VALUE], batches=batches, other_headers=())
