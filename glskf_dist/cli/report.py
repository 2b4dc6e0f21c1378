"""`glskf report`."""

import argparse
import logging

from glskf_dist.cli import options
from glskf_dist.report import write_report

log = logging.getLogger("glskf_dist")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "store", type=options.location, metavar="STORE", help="a result of glskf impute, as Zarr or NetCDF"
    )
    parser.add_argument("page", type=options.location, metavar="PAGE", help="the HTML file to write")
    parser.add_argument("--overwrite", action="store_true", help="replace PAGE once the new one is complete")


def run(arguments: argparse.Namespace) -> None:
    write_report(arguments.store, arguments.page, overwrite=arguments.overwrite)
    log.info("wrote %s", arguments.page)
