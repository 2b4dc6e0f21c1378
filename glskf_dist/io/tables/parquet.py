"""Parquet, a batch at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from glskf_dist.errors import InputError
from glskf_dist.io.tables.table import BATCH_CELLS, Batch, Notes, Table, tidy


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        with path.open("rb") as file:
            yield pq.ParquetFile(file, buffer_size=2**16, pre_buffer=False)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"cannot read {path} as Parquet ({error}); check that the file is whole") from None


def open_parquet(path: Path) -> Table:
    with _opened(path) as file:
        names = [field.name for field in file.schema_arrow if not _is_opaque(field.type)]
    # A partitioned data set keeps some columns in the names of its folders, as in sensor=12/part-0.parquet.
    keys = dict(part.split("=", 1) for part in path.parts[:-1] if "=" in part and part.split("=")[0] not in names)

    def batches(notes: Notes) -> Iterator[Batch]:
        row = 1
        with _opened(path) as file:
            for batch in file.iter_batches(max(256, BATCH_CELLS // max(1, len(names))), columns=names):
                columns = [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in batch.columns]
                columns += [pa.repeat(value, len(batch)) for value in keys.values()]
                yield Batch(columns, np.arange(row, row + len(batch)))
                row += len(batch)

    return Table(str(path), [tidy(name) for name in [*names, *keys]], batches)


def _is_opaque(kind: pa.DataType) -> bool:
    return pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType)
