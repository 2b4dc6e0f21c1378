"""Kinds of argument that several commands share."""

import argparse
from pathlib import Path


def count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f'"{text}" is not a whole number above 0')
    return int(text)


def seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f'"{text}" is not a whole number, 0 or more')
    return int(text)


def add_output(parser: argparse.ArgumentParser, description: str) -> None:
    parser.add_argument("output", type=Path, metavar="OUTPUT", help=description)
    parser.add_argument("--overwrite", action="store_true", help="replace OUTPUT once the new one is complete")
