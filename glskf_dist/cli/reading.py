"""The options that say how input files are read."""

import argparse
from dataclasses import fields

from glskf_dist.io.options import CHOICES, ReadOptions, flag

FILES_HELP = (
    "tables (text, Parquet, Excel, pandas HDF5), a glob, folder or zip of them, or one file that holds an array"
)
TABLE_OPTIONS = {
    "time": ("COLUMN", "the column of times; repeat it for a date and a clock time"),
    "id": ("COLUMN", "the column of sensor ids; repeat it if several make up the id"),
    "value": ("COLUMN", "the column of values; repeat it to choose several"),
    "require": ("TEST", 'a reading is a gap unless its row passes, as in "%% Observed >= 100"; may be repeated'),
    "layout": (None, "a row a reading, a column a sensor, or a row a sensor and hour, day, week, month or year"),
    "id_from": (None, "take the id from the name of each file, or of its folder"),
    "keep_case": (None, "ids that differ in letter case are different sensors"),
    "join_ids": (None, "ids that share a number and never overlap in time are one sensor, named by the number"),
    "step": ("DURATION", "the step of the time axis, as in 5min"),
    "start": ("TIME", "leave out earlier rows; with --step, the first time of a table or an array that has none"),
    "end": ("TIME", "leave out rows from this time on"),
    "timezone": ("ZONE", "the zone of the clock times, as in Europe/Berlin"),
    "time_format": ("PATTERN", 'how the times are written, as in "%%d.%%m.%%Y %%H:%%M"'),
    "date_order": (None, "how to read a date such as 04/01/2016"),
    "decimal": ("MARK", 'the decimal mark, "." or ","'),
    "separator": ("MARK", 'the character between cells, or "tab"'),
    "widths": ("N,N,N", "the widths of the columns of fixed-width text"),
    "encoding": ("NAME", "the text encoding, as in cp1251"),
    "header_line": ("N", "the line of the header, or 0 for none"),
    "sheet": ("NAME", "the sheet of a workbook"),
    "duplicates": (None, "what to take where readings of one sensor and time differ (default: mean)"),
    "skip_bad": (None, "drop and count what cannot be read, instead of stopping"),
}


def add_reading(parser: argparse.ArgumentParser) -> None:
    """An option for each field of `ReadOptions`."""
    parser.add_argument("--var", help="the variable, HDF5 frame or column to read (default: the only one that fits)")
    parser.add_argument(
        "--variables", action="append", metavar="A,B", help="several variables or columns, to be filled together"
    )
    parser.add_argument("--missing", action="append", metavar="VALUE", help="a value that means a gap; may be repeated")
    group = parser.add_argument_group("reading tables", "Whatever is left out is detected.")
    for name, (metavar, description) in TABLE_OPTIONS.items():
        default = getattr(ReadOptions, name)
        if default is False:
            group.add_argument(flag(name), help=description, action="store_true")
            continue
        action = "append" if default == () else "store"
        kind = int if name == "header_line" else str
        group.add_argument(
            flag(name), help=description, action=action, metavar=metavar, choices=CHOICES.get(name), type=kind
        )
    group = parser.add_argument_group("reading arrays, images and video")
    group.add_argument("--dims", metavar="A,B,C", help="names for the array's dimensions, in order")
    group.add_argument("--gaps", metavar="FILE", help="a mask whose zeros or dark pixels are the gaps")
    group.add_argument("--invert-gaps", action="store_true", help="the mask's other entries are the gaps")


def reading_options(arguments: argparse.Namespace) -> dict[str, object]:
    return {field.name: getattr(arguments, field.name) for field in fields(ReadOptions)}
