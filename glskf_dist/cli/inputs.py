"""The options that name the data, its graphs and the settings, and what they open."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from glskf_dist.api import check_input
from glskf_dist.cli.options import seed
from glskf_dist.config import Config
from glskf_dist.errors import InputError
from glskf_dist.io.graphs import read_graph
from glskf_dist.io.stores import NETCDF_SUFFIXES, open_dataset, pick_variable, settings_of


class Job(NamedTuple):
    dataset: xr.Dataset
    data: xr.DataArray
    config: Config
    graphs: dict[str, Any]


def _graph(text: str) -> tuple[str, Path]:
    dim, _, path = text.partition("=")
    if not dim or not path:
        raise argparse.ArgumentTypeError(f'"{text}" is not of the form DIM=FILE')
    return dim, Path(path)


def _gap(text: str) -> Any:
    dim, _, length = text.rpartition("=")
    limit = float(length) if length.replace(".", "", 1).isdecimal() else length
    return {dim: limit} if dim else limit


def add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="INPUT", help="a Zarr store or NetCDF file")
    parser.add_argument("--var", help="the variable to fill (default: the one with the most dimensions)")
    parser.add_argument("--config", type=Path, help="a TOML file, or an earlier result whose model is run again")
    parser.add_argument(
        "--graph", type=_graph, action="append", default=[], metavar="DIM=FILE", help="a graph over DIM"
    )
    parser.add_argument("--seed", type=seed, help="the seed of all random choices")
    parser.add_argument("--min", type=float, help="fill no lower value")
    parser.add_argument("--max", type=float, help="fill no higher value")
    parser.add_argument(
        "--max-gap", type=_gap, metavar="[DIM=]LENGTH", help="leave longer gaps empty: steps, or a duration as in 2h"
    )
    parser.add_argument("--where", metavar="VAR", help="fill only where this variable of INPUT is true")
    parser.add_argument("--coverage", type=float, help="the coverage of the intervals (default: 0.9)")


def _config(arguments: argparse.Namespace) -> Config:
    path, config = arguments.config, Config()
    if path is not None:
        config = (
            settings_of(path) if path.is_dir() or path.suffix.lower() in NETCDF_SUFFIXES else Config.from_toml(path)
        )
    fill = {key: getattr(arguments, key) for key in ("min", "max", "max_gap", "where", "coverage")}
    merged = vars(config.fill) | {key: value for key, value in fill.items() if value is not None}
    solver = config.solver if arguments.seed is None else replace(config.solver, seed=arguments.seed)
    return replace(config, solver=solver, fill=Config.from_dict({"fill": merged}).fill)


def open_job(arguments: argparse.Namespace, mask: str | None = None) -> Job:
    """Open and check all that the arguments name, before a cluster is started for it."""
    config, dataset = _config(arguments), open_dataset(arguments.input)
    dataset = dataset.set_coords([name for name in (config.fill.where, mask) if name in dataset.data_vars])
    data = pick_variable(dataset, arguments.var, arguments.input)
    graphs = {dim: read_graph(path) for dim, path in arguments.graph}
    if len(graphs) < len(arguments.graph):
        raise InputError("--graph names a dimension twice; give one graph for each")
    check_input(data, config, graphs)
    return Job(dataset, data, config, graphs)
