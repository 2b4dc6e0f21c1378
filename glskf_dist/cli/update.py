"""Add new time steps and late readings to a stored result. Running it twice changes nothing."""

import argparse

from glskf_dist.cli import cluster, inputs, options
from glskf_dist.io import sources
from glskf_dist.io.graphs import read_graph
from glskf_dist.io.options import Reading
from glskf_dist.io.publishing import check_apart
from glskf_dist.io.stores import pick_variable
from glskf_dist.updating import update
from glskf_dist.updating.windows import FOLDED


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", type=options.location, metavar="STORE", help="a Zarr store that glskf impute wrote")
    parser.add_argument("new", nargs="+", type=options.location, metavar="NEW", help=inputs.FILES_HELP)
    inputs.add_reading(parser)
    parser.add_argument(
        "--graph", type=inputs._graph, action="append", default=[], metavar="DIM=FILE", help="if STORE holds none"
    )
    cluster.add_cluster(parser)


def run(arguments: argparse.Namespace) -> None:
    paths, reading = sources.expand(arguments.new), Reading.from_mapping(inputs.reading_options(arguments))
    check_apart(arguments.store, paths)
    graphs = {dim: read_graph(path) for dim, path in arguments.graph}
    opened, name = sources.open_sources(paths, reading, sources.local_folder(arguments.store))
    with opened:
        new = pick_variable(opened, name, paths[0])
        with cluster.open_cluster(arguments, new.size * FOLDED.seen) as client:
            update(arguments.store, new, graphs=graphs, client=client, device=arguments.device or "cpu").close()
