"""`glskf export`."""

import argparse
import logging

from glskf_dist.cli import options
from glskf_dist.io.export import LAYOUTS, export

log = logging.getLogger("glskf_dist")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a result of glskf impute")
    options.add_output(parser, "ends in .csv, .csv.gz, .tsv, .parquet or .nc; or names an image, a video or NIfTI")
    parser.add_argument(
        "--layout", choices=LAYOUTS, default="long", help="a row for each entry (default), or a column for each sensor"
    )
    parser.add_argument("--columns", metavar="DIM", help="the dimension across a wide table (default: not time)")
    parser.add_argument(
        "--fields", metavar="A,B", help="the variables to write (default: filled, observed, and any lower and upper)"
    )


def run(arguments: argparse.Namespace) -> None:
    export(
        arguments.store,
        arguments.output,
        layout=arguments.layout,
        overwrite=arguments.overwrite,
        fields=arguments.fields and [name.strip() for name in arguments.fields.split(",")],
        columns=arguments.columns,
    )
    log.info("wrote %s", arguments.output)
