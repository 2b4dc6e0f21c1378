"""A result as a long or wide table, or as NetCDF. Memory does not grow with the size of the result."""

import codecs
import gzip
import logging
import math
import re
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import xarray as xr
from dask.local import get_sync

from glskf_dist.errors import InputError, unknown
from glskf_dist.io import media
from glskf_dist.io.patterns import TIME_NAMES
from glskf_dist.io.reading import suffix_of
from glskf_dist.io.slabs import cheapest_order, slabs
from glskf_dist.io.stores import NETCDF_SUFFIXES, check_output, open_dataset, staged

LAYOUTS = ("long", "wide")
FIELDS = ("filled", "observed", "lower", "upper")
DELIMITERS = {".csv": ",", ".csv.gz": ",", ".tsv": "\t", ".tsv.gz": "\t"}
PARQUET_SUFFIXES = (".parquet", ".pq")
SLAB_BYTES = 2**28
BATCH_ROWS = 2**20
CELLS_A_WRITE = 2**22
SECONDS_BETWEEN_LOGS = 15
# A spreadsheet runs what starts so as a formula, quoted or not. A plain negative number is safe.
FORMULA = re.compile(r"(?!-\d+(\.\d+)?\Z)([\t\r\n]|\s*[-=+@\uff0d\uff1d\uff0b\uff20])")

log = logging.getLogger("glskf_dist")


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
    store, output = (Path(path) if isinstance(path, str) else path for path in (store, output))
    check_export(output, layout, columns)
    check_output(output, [store], overwrite)
    with open_dataset(store) as whole:
        if not {"filled", "observed"} <= set(whole.data_vars):
            raise InputError(f"{store} has no filled values; give a result of glskf impute")
        if media.writes(output):
            media.write_media(whole, output)
            return
        result, suffix = whole[_fields(whole, fields)], suffix_of(output)
        with staged(output) as draft:
            if suffix in NETCDF_SUFFIXES:
                result.drop_encoding().to_netcdf(draft, engine="netcdf4", compute=False).compute(scheduler=get_sync)
                return
            as_text = suffix in DELIMITERS
            tables = _long(result, as_text) if layout == "long" else _wide(result, as_text, columns)
            if as_text:
                _write_text(tables, draft, suffix, marked=not _is_ascii(result))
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


def spreadsheet_text(text: str) -> str:
    return "'" + text if FORMULA.match(text) else text


def _texts(result: xr.Dataset, dim: str) -> list[str]:
    index = _index(result, dim)
    if isinstance(index, pd.DatetimeIndex):
        return list(index.astype(str).fillna(""))
    if isinstance(index, pd.TimedeltaIndex):
        return [str(span).removeprefix("0 days ") for span in index]
    return [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in result[dim].values]


def _index(result: xr.Dataset, dim: str) -> pd.Index:
    return result.indexes[dim] if dim in result.indexes else pd.RangeIndex(result.sizes[dim])


def _labels(result: xr.Dataset, dim: str, as_text: bool) -> pa.Array:
    index = _index(result, dim)
    if index.dtype.kind in ("bfiu" if as_text else "bfiumM"):
        return pa.array(index)
    texts = _texts(result, dim)
    return pa.array(list(map(spreadsheet_text, texts)) if as_text else texts, pa.string())


def _is_ascii(result: xr.Dataset) -> bool:
    worded = [str(dim) for dim in result.dims if result[dim].dtype.kind in "OSUT"]
    return all(text.isascii() for dim in worded for text in _texts(result, dim)) and str(list(result.dims)).isascii()


def _loaded(result: xr.Dataset, order: list[str] | None, *, whole_rows: bool) -> Iterator[tuple[dict, dict]]:
    """Each slab's selection, and its fields as arrays in `order`, or else in the order that is cheapest to read."""
    main = next(iter(result.data_vars.values()))
    most = SLAB_BYTES // max(8, sum(variable.dtype.itemsize for variable in result.data_vars.values()))
    order, done, logged = order or cheapest_order(main, most), 0, time.monotonic()
    for selection in slabs(main, order, most, whole_rows=whole_rows):
        arrays = {name: result[name].variable[selection].transpose(*order).values for name in result.data_vars}
        yield selection, arrays
        arrays.clear()  # or else it would be held while the next is read
        done += math.prod(part.stop - part.start for part in selection.values())
        if time.monotonic() > logged + SECONDS_BETWEEN_LOGS:
            logged = time.monotonic()
            log.info("exported %.0f%%", 100 * done / main.size)


def _keys(labels: dict[str, pa.Array], selection: dict[str, slice], rows: np.ndarray) -> dict[str, pa.Array]:
    """The label columns for those rows of a slab."""
    places = np.unravel_index(rows, [part.stop - part.start for part in selection.values()])
    offsets = {dim: place + part.start for (dim, part), place in zip(selection.items(), places, strict=True)}
    return {dim: labels[dim].take(offsets[dim]) for dim in labels}


def _table(names: list[str], arrays: list[pa.Array], as_text: bool) -> pa.Table:
    names = list(map(spreadsheet_text, names)) if as_text else names
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f'the table would have two columns called "{repeated[0]}"; export it with --layout long')
    return pa.table(arrays, names=names)


def _long(result: xr.Dataset, as_text: bool) -> Iterator[pa.Table]:
    main = next(iter(result.data_vars.values()))
    labels = {str(dim): _labels(result, str(dim), as_text) for dim in main.dims}
    for selection, arrays in _loaded(result, None, whole_rows=False):
        for name in arrays:
            arrays[name] = arrays[name].ravel()
        count = math.prod(part.stop - part.start for part in selection.values())
        for start in range(0, count, BATCH_ROWS):
            stop = min(start + BATCH_ROWS, count)
            keys = _keys(labels, selection, np.arange(start, stop))
            values = [pa.array(array[start:stop].copy(), from_pandas=True) for array in arrays.values()]
            yield _table([*keys, *arrays], [*keys.values(), *values], as_text)


def _across(result: xr.Dataset, dims: list[str]) -> str:
    """The last dimension that is not time, and one with names if there is one."""
    timed = (pd.DatetimeIndex, pd.TimedeltaIndex, xr.CFTimeIndex)
    others = [
        dim for dim in dims if dim not in (*TIME_NAMES, "day", "date") and not isinstance(_index(result, dim), timed)
    ]
    return ([dim for dim in others if result[dim].dtype.kind in "OSUT"] or others or dims)[-1]


def _wide(result: xr.Dataset, as_text: bool, across: str | None) -> Iterator[pa.Table]:
    dims = list(map(str, next(iter(result.data_vars.values())).dims))
    if (across := across or _across(result, dims)) not in dims:
        raise unknown("dimension", across, dims)
    labels, ids = {dim: _labels(result, dim, as_text) for dim in dims if dim != across}, _texts(result, across)
    names = [*labels, *(label if field == "filled" else f"{label}_{field}" for field in result for label in ids)]
    for selection, arrays in _loaded(result, [*labels, across], whole_rows=True):
        down = {dim: selection[dim] for dim in labels}
        values = list(
            _keys(labels, down, np.arange(math.prod(part.stop - part.start for part in down.values()))).values()
        )
        for name in list(arrays):
            flat = pa.array(np.moveaxis(arrays.pop(name), -1, 0).ravel(), from_pandas=True)
            values += [flat.slice(start, len(values[0])) for start in range(0, len(flat), len(values[0]))]
        yield _table(names, values, as_text)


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
