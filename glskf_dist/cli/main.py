"""The entry point. Exit status: 0 done, 2 bad input or settings, 1 anything else."""

import argparse
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from glskf_dist.cli import demo, doctor, evaluate, export, impute, ingest, report, run, simulate, update
from glskf_dist.cli.progress import show_progress
from glskf_dist.errors import InputError
from glskf_dist.running import VERSION

COMMANDS = {
    module.__name__.rpartition(".")[2]: module
    for module in (impute, ingest, export, evaluate, update, report, simulate, run, demo, doctor)
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="glskf", description="Fill the gaps in large labelled tensors.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"glskf {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    # A batch system ends a job with SIGTERM. As an exception, it removes the draft output and stops the workers.
    former = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        arguments = _parser().parse_args(argv)
        with show_progress():
            return COMMANDS[arguments.command].run(arguments) or 0
    except InputError as error:
        print(f"glskf: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("glskf: interrupted", file=sys.stderr)
        return 1
    except (OSError, FloatingPointError) as error:
        print(f"glskf: failed: {error}", file=sys.stderr)
        return 1
    finally:
        signal.signal(signal.SIGTERM, former)
