"""Fill a simulated city on a local cluster, and print the error beside linear interpolation's."""

import argparse
import tempfile
from pathlib import Path

from glskf_dist.api import impute
from glskf_dist.cli import cluster
from glskf_dist.cli.evaluate import as_table
from glskf_dist.cli.simulate import add_city, write_city
from glskf_dist.engine.runner import Runner
from glskf_dist.evaluation import score
from glskf_dist.io.graphs import read_graph
from glskf_dist.io.stores import open_dataset

WORKERS = 2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_city(parser)
    cluster.add_cluster(parser)


def run(arguments: argparse.Namespace) -> None:
    if not arguments.scheduler:
        arguments.workers = arguments.workers or WORKERS
    with tempfile.TemporaryDirectory() as folder, cluster.open_cluster(arguments, entries=0) as client:
        store = Path(folder, "city.zarr")
        write_city(store, arguments)
        gappy, truth = open_dataset(store)["speed"], open_dataset(store, "truth")["speed"]
        result = impute(gappy, graphs={"sensor": read_graph(store)}, client=client)
        scores = score(gappy, result, truth.data, "time", Runner(client))
    missing = scores["count"].iloc[0] / gappy.size
    print(f"Simulated city: {arguments.sensors} sensors, {arguments.days} days, {missing:.0%} of the readings missing.")
    print("Errors in km/h on the gaps, for GLSKF, linear interpolation and the historical mean:")
    print(as_table(scores))
