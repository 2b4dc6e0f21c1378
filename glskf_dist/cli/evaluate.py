"""Hide some observed values, fill them, and print the errors beside those of simple methods."""

import argparse

import pandas as pd

from glskf_dist.cli import cluster, inputs, options
from glskf_dist.errors import unknown
from glskf_dist.evaluation import evaluate
from glskf_dist.io.patterns import PATTERNS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_input(parser)
    what = parser.add_mutually_exclusive_group()
    what.add_argument("--pattern", default="random", help=f"one of {', '.join(PATTERNS)} (default: random)")
    what.add_argument("--mask", metavar="VAR", help="hide where this variable of INPUT is true")
    parser.add_argument("--fraction", type=float, default=0.1, help="the share to hide (default: 0.1)")
    parser.add_argument("--dim", help="the dimension that gaps and interpolation run along (default: time)")
    parser.add_argument("--length", type=options.count, help="the side of a block, patch or blackout, in steps")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    cluster.add_cluster(parser)


def as_table(scores: pd.DataFrame) -> str:
    formats = {"mae": "{:.4g}", "rmse": "{:.4g}", "mape": "{:.2f}%", "coverage": "{:.1%}"}
    table = scores.rename_axis(None).rename(columns={"mae": "MAE", "rmse": "RMSE", "mape": "MAPE"})
    formatters = {column: formats[column.lower()].format for column in table if column.lower() in formats}
    return table.to_string(formatters=formatters, na_rep="-", col_space=9)


def run(arguments: argparse.Namespace) -> None:
    job, pattern = inputs.open_job(arguments, mask=arguments.mask), arguments.pattern
    if arguments.mask:
        if arguments.mask not in job.dataset.variables:
            raise unknown("variable", arguments.mask, job.dataset.variables)
        pattern = job.dataset[arguments.mask]
    shape = {key: getattr(arguments, key) for key in ("fraction", "dim", "length")}
    with job.dataset, cluster.open_cluster(arguments, job.data.size) as client:
        scores = evaluate(job.data, job.config, pattern=pattern, graphs=job.graphs, client=client, **shape)
    print(scores.to_json(orient="index", double_precision=15) if arguments.json else as_table(scores))
