"""Graph files, and which of the forms each holds."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from glskf_dist.errors import InputError, unknown
from glskf_dist.io import matrices
from glskf_dist.io.graphs.columns import has_edges, place_roles, roles
from glskf_dist.io.graphs.labels import as_text, find
from glskf_dist.io.graphs.matching import GraphFile
from glskf_dist.io.graphs.sheet import BLANKS, Sheet, is_header, is_number, read_sheet
from glskf_dist.io.reading import reading, split_name, suffix_of
from glskf_dist.io.stores import open_dataset

KINDS = ("weight", "distance")

log = logging.getLogger("glskf_dist")


def read_graph(location: Path) -> GraphFile:
    """What `as_graph` takes, from `FILE[:NAME][:weight|:distance]`. NAME picks an array of a .mat or .npz file."""
    path, kind = split_name(location)
    if kind is not None and kind.removesuffix("s") in KINDS:
        kind, (path, name) = kind.removesuffix("s"), split_name(path)
    else:
        kind, name = None, kind
    if not path.exists():
        raise InputError(f"the graph file {path} does not exist; check the path")
    suffix = suffix_of(path)
    if name is not None and suffix not in matrices.SUFFIXES:
        raise unknown(f"ending after {path}:", name, KINDS)
    if suffix in (".pkl", ".pickle"):
        raise InputError(f"{path} is a pickle, which could run code and is not read; save the graph as CSV or .npy")
    with reading(path, "a graph"):
        return GraphFile(_read(path, name, kind), by_distance=kind == "distance")


def _read(path: Path, name: str | None, kind: str | None) -> Any:
    if path.is_dir():
        return open_dataset(path, group="graph").to_dataframe()
    if suffix_of(path) in matrices.SUFFIXES:
        return _from_arrays(path, name, kind)
    if suffix_of(path) not in (".parquet", ".pq"):
        return _from_sheet(read_sheet(path), kind)
    with path.open("rb") as file:
        table = pd.read_parquet(file)
    if not isinstance(table.index, pd.RangeIndex):
        table = table.reset_index()
    cells = np.vstack([table.columns.astype(str), table.astype(object).where(table.notna(), "").map(str)])
    return _from_sheet(Sheet(path, cells, np.arange(len(cells))), kind)


def _from_arrays(path: Path, name: str | None, kind: str | None) -> Any:
    arrays = matrices.load_matrices(path)
    squares = {key: array for key, array in arrays.items() if array.ndim == 2 and 1 < array.shape[0] == array.shape[1]}
    if name is None and kind is not None:  # an array may be called "weights" or "distance"
        name = next((key for key in arrays if key.removesuffix("s") == kind), None)
    array = arrays[matrices.choose_matrix(arrays if name else squares or arrays, name, path, "FILE:NAME")]
    return _matrix(array if scipy.sparse.issparse(array) else np.asarray(array), kind, path)


def _matrix(matrix: Any, kind: str | None, path: Path) -> Any:
    if kind is None and not scipy.sparse.issparse(matrix) and matrix.ndim == 2 and len(matrix) > 2:
        values = np.asarray(matrix, dtype=float)
        if (
            not values.diagonal().any()
            and np.count_nonzero(values) > 0.9 * (values.size - len(values))
            and values.max() > 1
        ):
            message = "%s is read as weights, but looks like distances; say which with %s:distance or %s:weight"
            log.warning(message, path, path.name, path.name)
    return matrix


def _from_sheet(sheet: Sheet, kind: str | None) -> Any:
    first = list(sheet.cells[0])
    if not is_header(first) and (matrix := _square(sheet)) is not None:
        return _matrix(matrix, kind, sheet.path)
    found, body = roles(first), sheet.part(slice(1, None))
    if not len(body.cells) and is_header(first):
        raise InputError(f"{sheet.path} has a header and no rows; give a matrix, edges or places")
    if has_edges(found):
        return _edges(body, first, [found["from"], found["to"]], kind)
    if pair := place_roles(found):
        table, columns = pd.DataFrame(body.cells, columns=first), [found[role] for role in pair]
        table.isetitem(columns, body.part(columns=columns).numbers())
        return table
    if len(first) not in (2, 3):
        raise InputError(
            f"{sheet.path} has {len(sheet.cells)} rows of {len(first)} cells, so it is no square matrix; if it is a "
            "table, add a header with from,to,weight or from,to,distance or id,latitude,longitude"
        )
    last = sheet.cells[:, -1]
    if len(last) > 1 and last[0].lower() not in BLANKS and not is_number(last[0]) and is_number(last[1]):
        return _edges(body, first, [0, 1], kind)
    if kind is None and len(first) == 3 and (places := _unnamed_places(sheet)) is not None:
        return places
    return _edges(sheet, ["from", "to", "value"][: len(first)], [0, 1], kind)


def _square(sheet: Sheet) -> Any:
    """A matrix with ids along both sides, one or neither; or None if the cells are not that."""
    cells, (height, width), rest = sheet.cells, sheet.cells.shape, slice(1, None)
    top, side = list(cells[0]), list(cells[:, 0])
    if height == width and not is_number(top[0]):
        # R writes V1 for the first column, and puts an X before an id that starts with a digit.
        for columns in (top[1:], [re.sub(r"^[VX](?=\d)", "", name) for name in top[1:]]):
            order = find(as_text(side[1:]), as_text(columns)) if len(set(columns)) == len(columns) else np.array([-1])
            if height > 2 and sorted(order) == list(range(width - 1)):
                return pd.DataFrame(_entries(sheet.part(rest, rest))[:, order], side[1:], side[1:])
        if width > 3 and not all(cell.lower() in BLANKS for cell in cells.diagonal()):
            raise InputError(
                f'{sheet.path} line {sheet.lines[0]} starts with "{top[0]}" like a row of ids, but they are not '
                "those down the side, once each; make the two agree, or put a number there"
            )
    shapes = {0: (sheet, None), 1: (sheet.part(rest), top), -1: (sheet.part(columns=rest), side)}
    body, ids = shapes.get(height - width, (None, None))
    if body is None or len(body.cells) < 2:
        return None
    if width <= 3:  # a few edges can have the shape of a small matrix
        entries = body.cells
        if not all(map(is_number, entries.ravel())) or (ids and len(set(ids)) < len(ids)):
            return None
        signs = [len(set(entries.diagonal())) == 1, (entries == entries.T).all()]
        if not (all(signs) if ids else any(signs)):
            return None
    return _entries(body) if ids is None else pd.DataFrame(_entries(body), ids, ids)


def _entries(sheet: Sheet) -> np.ndarray:
    values = sheet.numbers()
    if (values < 0).any():
        raise sheet.error(values < 0, "is negative; give weights or distances of 0 or more")
    return np.where(np.isnan(values), 0, values)  # a blank is no edge


def _unnamed_places(sheet: Sheet) -> pd.DataFrame | None:
    """Ids and degrees, known by a second column of fractions that are no ids."""
    ids, second = sheet.cells[:, 0], sheet.cells[:, 1]
    if set(ids) & set(second) or not all(is_number(cell) or not cell for cell in sheet.cells[:, 1:].ravel()):
        return None
    points = sheet.part(columns=[1, 2]).numbers()
    if not (points[:, 0] % 1 > 0).any():
        return None
    names = ["longitude", "latitude"] if (np.abs(points[:, 0]) > 90).any() else ["latitude", "longitude"]
    log.warning("%s has no header, and is read as id, %s, %s; add one if that is wrong", sheet.path, *names)
    return pd.DataFrame(points, columns=names).assign(id=ids)


def _edges(body: Sheet, header: list[str], ends: list[int], kind: str | None) -> pd.DataFrame:
    ids = body.part(columns=ends)
    if (ids.cells == "").any():
        raise ids.error(ids.cells == "", "is no id; give both ends of the edge, or remove the row")
    table = pd.DataFrame(ids.cells, columns=["from", "to"])
    found = {role: place for role, place in roles(header).items() if role in KINDS and place not in ends}
    # A column with no name is the row number that pandas and R write.
    others = [place for place, name in enumerate(header) if place not in ends and name]
    if found:
        kind = kind or next(iter(found))
        others = [found.get(kind, next(iter(found.values())))]
    if not others:
        return table
    if len(others) > 1:
        raise InputError(f"{body.path} has the columns {', '.join(header[:8])}; name one of them weight or distance")
    column = body.part(columns=others)
    values = column.numbers()
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise column.error(bad, "is no weight or distance; give a finite number of 0 or more, or remove the row")
    return table.assign(**{kind or _kind_of(values[:, 0], ids.cells[:, 0] == ids.cells[:, 1], body.path): values[:, 0]})


def _kind_of(values: np.ndarray, loops: np.ndarray, path: Path) -> str:
    """A node is at no distance from itself, and has the greatest weight."""
    if loops.any() and not values[loops].any():
        return "distance"
    if (loops.any() and values[loops].min() >= values.max()) or values.min() == values.max() == 1:
        return "weight"
    if values.max() <= 1:
        log.warning("%s is read as weights, since none is above 1; if they are distances, give %s:distance", path, path)
        return "weight"
    raise InputError(
        f"{path} could hold weights or distances; give it as {path.name}:weight or {path.name}:distance, "
        "or add the header from,to,weight or from,to,distance"
    )
