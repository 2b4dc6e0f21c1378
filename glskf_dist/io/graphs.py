"""Graphs as users give them: matrices of weights, labelled edge tables, and files of either."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from glskf_dist.errors import InputError
from glskf_dist.kernels.axis import Graph
from glskf_dist.kernels.graph import graph_of_edges, graph_of_places

SOURCES = ("from", "source", "src", "origin")
TARGETS = ("to", "target", "dst", "destination")
WEIGHTS = ("weight", "weights")
DISTANCES = ("distance", "dist", "cost", "length", "metres", "meters", "km", "miles")


def as_graph(given: Any, data: xr.DataArray, dim: str) -> Graph:
    """Check `given` against the labels of `dim`."""
    size, labels = data.sizes[dim], pd.Index(data[dim].values)
    if isinstance(given, xr.DataArray) and given.ndim == 2:
        given = given.to_pandas() if all(name in given.coords for name in given.dims) else given.values
    if isinstance(given, pd.DataFrame):
        if not _is_matrix(given):
            return _from_table(given, labels, dim)
        if not (isinstance(given.index, pd.RangeIndex) and isinstance(given.columns, pd.RangeIndex)):
            rows, columns = given.to_numpy().nonzero()
            table = {"from": given.index[rows], "to": given.columns[columns], "weight": given.to_numpy()[rows, columns]}
            return _from_table(pd.DataFrame(table), labels, dim)
    try:
        matrix = scipy.sparse.coo_array(given if scipy.sparse.issparse(given) else np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f'the graph for "{dim}" must be a matrix of weights or a table of edges') from None
    if matrix.shape != (size, size):
        raise InputError(
            f'the graph for "{dim}" has shape {matrix.shape}, but the data has {size} labels there; '
            f"give a {size} x {size} matrix in the data's order, or a table of edges"
        )
    return graph_of_edges(matrix.row, matrix.col, _checked(matrix.data, dim), size, holds_distances=False)


def _is_matrix(frame: pd.DataFrame) -> bool:
    return len(frame) == frame.shape[1] and set(_as_text(frame.index)) == set(_as_text(frame.columns))


def _checked(values: Any, dim: str) -> np.ndarray:
    numbers = np.asarray(pd.to_numeric(values, errors="coerce"), dtype=float)
    bad = ~(np.isfinite(numbers) & (numbers >= 0))
    if bad.any():
        raise InputError(f'the graph for "{dim}" holds "{np.asarray(values)[bad][0]}"; give finite numbers, 0 or more')
    return numbers


def _as_text(labels: Any) -> pd.Index:
    def text(label: Any) -> str:
        if isinstance(label, float) and label.is_integer():
            label = int(label)
        return label.decode() if isinstance(label, bytes) else str(label).strip()

    return pd.Index([text(label) for label in labels])


def _from_table(table: pd.DataFrame, labels: pd.Index, dim: str) -> Graph:
    names = {str(name).strip().lower(): name for name in table.columns}
    source, target, weight, distance = (
        next((names[name] for name in options if name in names), None)
        for options in (SOURCES, TARGETS, WEIGHTS, DISTANCES)
    )
    if source is None or target is None or (weight is None and distance is None and len(names) > 2):
        raise InputError(
            f'the edge table for "{dim}" has the columns {", ".join(list(names)[:6])}; '
            "name them from, to, and weight or distance"
        )
    known = _as_text(labels)
    if not known.is_unique:
        raise InputError(f'"{dim}" repeats the label "{known[known.duplicated()][0]}"; make the labels unique')
    ends = [_as_text(table[column]) for column in (source, target)]
    strangers = ends[0].union(ends[1]).unique().difference(known)
    if len(strangers):
        raise InputError(
            f'the graph for "{dim}" has {len(strangers)} labels that the data lacks, such as "{strangers[0]}" '
            f'(the data has "{known[0]}" and so on); correct the labels or drop those edges'
        )
    column = distance if weight is None else weight
    values = np.ones(len(table)) if column is None else _checked(table[column], dim)
    by_distance = weight is None and distance is not None
    sources, targets = map(known.get_indexer, ends)
    return graph_of_edges(sources, targets, values, len(known), holds_distances=by_distance)


def graph_from_coordinates(data: xr.DataArray, dim: str) -> Graph | None:
    """The nearest-neighbour graph, where `dim` carries both a latitude and a longitude."""
    along = {str(name).lower(): item for name, item in data.coords.items() if item.dims == (dim,)}
    north = next((along[name] for name in ("latitude", "lat") if name in along), None)
    east = next((along[name] for name in ("longitude", "lon", "lng") if name in along), None)
    if north is None or east is None or north.dtype.kind not in "fiu" or east.dtype.kind not in "fiu":
        return None
    return graph_of_places(north.values.astype(float), east.values.astype(float))


def read_graph(path: Path) -> Any:
    """A matrix or an edge table from CSV, .npy, SciPy's .npz, or the `graph` group of a Zarr store."""
    if not path.exists():
        raise InputError(f"the graph file {path} does not exist; check the path")
    try:
        if path.is_dir():
            return xr.open_zarr(path, group="graph", consolidated=False).to_dataframe()
        if path.suffix == ".npy":
            return np.load(path, allow_pickle=False)
        if path.suffix == ".npz":
            return scipy.sparse.load_npz(path)
        return _read_csv(path)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, csv.Error) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"cannot read a graph from {path} ({cause}); give CSV in UTF-8, .npy or .npz") from None


def _read_csv(path: Path) -> Any:
    raw = path.read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    lines = [line for line in text.splitlines() if line.strip(" ,;\t")]
    if not lines:
        raise ValueError("it is empty")
    separator = max(",;\t", key=lines[0].count)
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator)]
    if ragged := [row for row in rows if len(row) != len(rows[0])]:
        raise ValueError(f'the row "{separator.join(ragged[0])[:40]}" does not have {len(rows[0])} cells')
    cells = np.array(rows, dtype=object)
    if cells[0, 0].lower() in SOURCES + TARGETS + WEIGHTS + DISTANCES or set(SOURCES) & set(map(str.lower, rows[0])):
        return pd.DataFrame(cells[1:], columns=rows[0])
    if len(rows) == len(rows[0]):
        labelled = rows[0][1:] == list(cells[1:, 0]) and not _is_number(rows[0][0])
        if labelled:
            return pd.DataFrame(cells[1:, 1:].astype(float), index=rows[0][1:], columns=rows[0][1:])
        return cells.astype(float)
    if len(rows) == len(rows[0]) + 1 and len(rows[0]) > 3:
        return pd.DataFrame(cells[1:].astype(float), index=rows[0], columns=rows[0])
    loops = cells[cells[:, 0] == cells[:, 1], 2:] if len(rows[0]) == 3 else np.empty(0)
    if loops.size and not loops.astype(float).any():  # a node is at distance 0 from itself
        return pd.DataFrame(cells, columns=["from", "to", "distance"])
    raise InputError(
        f"{path} is neither a square matrix nor a table with a header; add from,to,weight or from,to,distance"
    )


def _is_number(text: str) -> bool:
    return not np.isnan(pd.to_numeric(text, errors="coerce"))
