"""Fill the gaps in a Zarr store or NetCDF file."""

import argparse
import logging

from glskf_dist.api import impute
from glskf_dist.cli import cluster, inputs, options
from glskf_dist.io.stores import check_output, write_dataset

log = logging.getLogger("glskf_dist")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_input(parser)
    options.add_output(parser, "the result: NetCDF if the name ends in .nc, else Zarr")
    cluster.add_cluster(parser)


def run(arguments: argparse.Namespace) -> None:
    check_output(arguments.output, [arguments.input, *(path for _, path in arguments.graph)], arguments.overwrite)
    job = inputs.open_job(arguments)
    with job.dataset, cluster.open_cluster(arguments, job.data.size) as client:
        result = impute(job.data, job.config, graphs=job.graphs, client=client)
        write_dataset(result, arguments.output)
    log.info("wrote %s (%s)", arguments.output, "converged" if result.attrs["converged"] else "NOT converged")
