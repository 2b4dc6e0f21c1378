"""`glskf ingest`."""

import argparse
import logging

from glskf_dist.cli import options, reading
from glskf_dist.io.ingest import ingest

log = logging.getLogger("glskf_dist")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help=reading.FILES_HELP)
    options.add_output(parser, "the store: NetCDF if the name ends in .nc, else Zarr")
    reading.add_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    ingest(arguments.files, arguments.output, overwrite=arguments.overwrite, **reading.reading_options(arguments))
    log.info("wrote %s", arguments.output)
