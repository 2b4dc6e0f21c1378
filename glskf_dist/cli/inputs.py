"""The options that name the data, its graphs and the settings, and what they open."""

import argparse
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import xarray as xr

from glskf_dist.cli.options import seed
from glskf_dist.cli.reading import FILES_HELP, add_reading, reading_options
from glskf_dist.config import Config
from glskf_dist.errors import InputError
from glskf_dist.io import sources
from glskf_dist.io.graphs import GraphFile, read_graph
from glskf_dist.io.options import ReadOptions
from glskf_dist.io.stores import read_config
from glskf_dist.pipeline.preflight import check_input


class Job(NamedTuple):
    dataset: xr.Dataset
    data: xr.DataArray | xr.Dataset  # a Dataset of the variables that were read with --variables
    config: Config
    graphs: dict[str, GraphFile]
    sources: list[Path]  # the files that the data was read from

    @property
    def size(self) -> int:
        """The number of entries in all the variables."""
        return self.data.size if isinstance(self.data, xr.DataArray) else sum(v.size for v in self.data.values())


class _Inputs(argparse.Action):
    """Keeps every name as `inputs`, and the first as `input`."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: object,
        option_string: object = None,
    ) -> None:
        namespace.inputs = [sources.locate(value) for value in cast(list[str], values)]
        namespace.input = namespace.inputs[0]


def _graph(text: str) -> tuple[str, Path]:
    dim, _, path = text.partition("=")
    if not dim or not path:
        raise argparse.ArgumentTypeError(f'"{text}" is not of the form DIM=FILE')
    return dim, sources.locate(path)


def _gap(text: str) -> float | str | dict[str, float | str]:
    dim, _, length = text.rpartition("=")
    limit = float(length) if length.replace(".", "", 1).isdecimal() else length
    return {dim: limit} if dim else limit


def add_graphs(parser: argparse.ArgumentParser, description: str) -> None:
    parser.add_argument("--graph", type=_graph, action="append", default=[], metavar="DIM=FILE", help=description)


def read_graphs(arguments: argparse.Namespace) -> dict[str, GraphFile]:
    graphs = {dim: read_graph(path) for dim, path in arguments.graph}
    if len(graphs) < len(arguments.graph):
        raise InputError("--graph names a dimension twice; give one graph for each")
    return graphs


def add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", action=_Inputs, metavar="INPUT", help=FILES_HELP)
    add_reading(parser)
    parser.add_argument("--config", type=Path, help="a TOML file, or an earlier result whose model is run again")
    add_graphs(parser, "a graph over DIM")
    parser.add_argument("--seed", type=seed, help="the seed of all random choices")
    parser.add_argument("--min", type=float, help="fill no lower value")
    parser.add_argument("--max", type=float, help="fill no higher value")
    parser.add_argument(
        "--max-gap", type=_gap, metavar="[DIM=]LENGTH", help="leave longer gaps empty: steps, or a duration as in 2h"
    )
    parser.add_argument("--where", metavar="VAR", help="fill only where this variable of INPUT is true")
    parser.add_argument("--coverage", type=float, help="the coverage of the intervals (default: 0.9)")


def _config(arguments: argparse.Namespace) -> Config:
    config = Config() if arguments.config is None else read_config(arguments.config)
    fill = {key: getattr(arguments, key) for key in ("min", "max", "max_gap", "where", "coverage")}
    merged = vars(config.fill) | {key: value for key, value in fill.items() if value is not None}
    solver = config.solver if arguments.seed is None else replace(config.solver, seed=arguments.seed)
    return replace(config, solver=solver, fill=Config.from_dict({"fill": merged}).fill)


def open_job(arguments: argparse.Namespace, mask: str | None = None) -> Job:
    """Open and check all that the arguments name, before a cluster is started for it.

    Tables go into a temporary store, which closing the job's dataset removes.
    """
    config, reading = _config(arguments), ReadOptions.from_mapping(reading_options(arguments))
    paths, output = sources.expand(arguments.inputs), getattr(arguments, "output", None)
    if output is not None:
        sources.guard_output(output, paths, reading, arguments.overwrite)
    graphs = read_graphs(arguments)
    with ExitStack() as stack:
        opened, name = sources.open_sources(paths, reading, sources.local_folder(output))
        stack.enter_context(opened)
        dataset = opened.set_coords([name for name in (config.fill.where, mask) if name in opened.data_vars])
        data = sources.pick_data(dataset, name, paths[0])
        if isinstance(data, xr.DataArray):
            check_input(data, config, graphs)
        dataset.set_close(stack.pop_all().close)
    return Job(dataset, data, config, graphs, paths)
