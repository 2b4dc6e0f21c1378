"""Which reader a file of readings gets. Its first bytes decide, since exports are often misnamed."""

import re
import zipfile
from contextlib import ExitStack
from pathlib import Path, PurePosixPath

from glskf_dist.errors import InputError
from glskf_dist.io.options import ReadOptions
from glskf_dist.io.sources import visible
from glskf_dist.io.tables.formats import excel, hdf, text
from glskf_dist.io.tables.formats.source import Source, damaged
from glskf_dist.io.tables.table import Notes, Row, Table

MAGIC = {b"PAR1": "parquet", b"PK\x03\x04": "zip", b"PK\x05\x06": "zip", b"\x89HDF": "hdf", excel.XLS: "xls"}
DOCUMENT = re.compile(r"(read_?me|licen[cs]e).*|.*\.(pdf|html?|xml|(geo)?json|md|docx?|rtf|png|jpe?g)", re.IGNORECASE)
WORKBOOK_PART = "[Content_Types].xml"  # an xlsx workbook is a zip archive with this member


def kind_of(source: Source) -> str:
    if not source.path.is_file():
        raise InputError(f"{source} is not a regular file, and tables are read more than once; save it to a file")
    with source.open() as file:
        return MAGIC.get(file.read(4), "text")


def holds_table(path: Path) -> bool:
    return kind_of(Source(path)) != "hdf" or hdf.holds_frames(Source(path))


def sources_in(path: Path, stack: ExitStack) -> list[Source]:
    """The file itself, or the tables in it if it is a zip archive, which then stays open as long as `stack`."""
    if kind_of(Source(path)) != "zip":
        return [Source(path)]
    with ExitStack() as opened:
        try:
            archive = opened.enter_context(zipfile.ZipFile(opened.enter_context(path.open("rb"))))
        except (zipfile.BadZipFile, OSError, EOFError, ValueError) as error:
            raise damaged(
                error, f"cannot read {path} as a workbook or zip archive ({error}); check it is whole"
            ) from None
        if WORKBOOK_PART in archive.namelist():
            return [Source(path)]
        stack.enter_context(opened.pop_all())
    members = {PurePosixPath(name): name for name in archive.namelist() if not name.endswith("/")}
    shown = [name for name in visible(list(members)) if not DOCUMENT.fullmatch(name.name)]
    return [Source(path, archive, members[name]) for name in shown or list(members)[:1]]


def open_table(source: Source, reading: ReadOptions) -> Table:
    kind = kind_of(source)
    if kind == "zip" and source.member.lower().endswith(".zip"):
        raise InputError(f"{source} is an archive inside an archive; unpack the outer one")
    if kind == "parquet":
        from glskf_dist.io.tables.formats import parquet  # Arrow's reader is slow to import

        return parquet.open_parquet(source, reading)
    if kind == "hdf":
        return hdf.open_hdf(source, reading.var)
    return text.open_text(source, reading) if kind == "text" else excel.open_excel(source, reading)


def all_rows(source: Source, notes: Notes) -> list[Row]:
    """Every row of a small text file, or of a workbook's first sheet, with nothing made of it."""
    return text.all_rows(source, notes) if kind_of(source) == "text" else excel.all_rows(source)
