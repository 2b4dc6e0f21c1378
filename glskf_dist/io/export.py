"""A result as a long or wide table, or as NetCDF. It is read and written a slab at a time."""

import codecs
import gzip
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import xarray as xr
from dask.local import get_sync

from glskf_dist.errors import InputError, unknown
from glskf_dist.io import media
from glskf_dist.io.flatten import is_ascii, long_tables, wide_tables
from glskf_dist.io.publishing import check_output, staged
from glskf_dist.io.reading import suffix_of
from glskf_dist.io.sources import locate
from glskf_dist.io.stores import NETCDF_SUFFIXES, open_dataset

LAYOUTS = ("long", "wide")
FIELDS = ("filled", "observed", "lower", "upper")
DELIMITERS = {".csv": ",", ".csv.gz": ",", ".tsv": "\t", ".tsv.gz": "\t"}
PARQUET_SUFFIXES = (".parquet", ".pq")
CELLS_A_WRITE = 2**22


def export(
    store: Any,
    output: Any,
    *,
    layout: str = "long",
    overwrite: bool = False,
    fields: Sequence[str] | None = None,
    columns: str | None = None,
) -> None:
    """Write the result in `store` to `output`, in the format that its name ends in.

    Args:
        layout: "long" has a row for each entry, and "wide" a column for each label of `columns`. Only tables have one.
        overwrite: Replace `output`, once the new one is complete.
        fields: The result's variables to write. By default `filled`, `observed` and any `lower` and `upper`.
        columns: The dimension across a wide table. By default the one that is not time.

    Raises:
        InputError: The store is no result, or the output cannot be written as asked.
    """
    store, output = locate(store), locate(output)
    check_export(output, layout, columns)
    check_output(output, [store], overwrite)
    with open_dataset(store) as whole:
        if not {"filled", "observed"} <= set(whole.data_vars):
            raise InputError(f"{store} has no filled values; give a result of glskf impute")
        if media.writes(output):
            if fields and list(fields) != ["filled"]:
                raise InputError(f"{output} has room for the filled values only; leave out --fields")
            media.write_media(whole, output)
            return
        result, suffix = whole[_fields(whole, fields)], suffix_of(output)
        with staged(output) as draft:
            if suffix in NETCDF_SUFFIXES:
                result.drop_encoding().to_netcdf(draft, engine="netcdf4", compute=False).compute(scheduler=get_sync)
                return
            as_text = suffix in DELIMITERS
            tables = long_tables(result, as_text) if layout == "long" else wide_tables(result, as_text, columns)
            if as_text:
                _write_text(tables, draft, suffix, marked=not is_ascii(result))
            else:
                _write_parquet(tables, draft, wide=layout == "wide")


def check_export(output: Path, layout: str, columns: str | None = None) -> None:
    """Refuse what can be refused before there is a result."""
    if layout not in LAYOUTS:
        raise unknown("layout", layout, LAYOUTS)
    if columns is not None and layout != "wide":
        raise InputError("--columns is for wide tables; pass --layout wide too, or leave it out")
    if suffix_of(output) not in (*DELIMITERS, *PARQUET_SUFFIXES, *NETCDF_SUFFIXES) and not media.writes(output):
        raise InputError(f"the name {output} tells no format; end it in .csv, .csv.gz, .tsv, .parquet or .nc")


def _fields(result: xr.Dataset, asked: Sequence[str] | None) -> list[str]:
    known = [str(name) for name, variable in result.data_vars.items() if variable.dims == result["filled"].dims]
    for name in asked or ():
        if name not in known:
            raise unknown("field", name, known)
    return list(dict.fromkeys(asked)) if asked else [name for name in FIELDS if name in known]


def _write_text(tables: Iterator[pa.Table], draft: Path, suffix: str, *, marked: bool) -> None:
    with ExitStack() as stack:
        file: Any = stack.enter_context(draft.open("wb"))
        if suffix.endswith(".gz"):
            file = stack.enter_context(gzip.GzipFile("", "wb", 3, file, mtime=0))
        if marked:  # without it, Excel reads UTF-8 as a Windows code page
            file.write(codecs.BOM_UTF8)
        for number, table in enumerate(tables):
            rows = max(1, CELLS_A_WRITE // table.num_columns)
            options = pa.csv.WriteOptions(include_header=not number, batch_size=rows, delimiter=DELIMITERS[suffix])
            pa.csv.write_csv(table, file, options)


def _write_parquet(tables: Iterator[pa.Table], draft: Path, *, wide: bool) -> None:
    with ExitStack() as stack:
        file, writer = stack.enter_context(draft.open("wb")), None
        for table in tables:
            # The writer keeps each column's statistics for each row group until the end, so a wide table has few.
            keys = [field.name for field in table.schema if not pa.types.is_floating(field.type)][: 1 if wide else None]
            writer = writer or stack.enter_context(
                pa.parquet.ParquetWriter(
                    file, table.schema, use_dictionary=keys, write_statistics=keys if wide else True
                )
            )
            writer.write_table(table)
