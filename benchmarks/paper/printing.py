"""The finished runs as Markdown."""

from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean
from textwrap import fill
from typing import Any

from cases import CASES, ROADS, Case
from ledger import Runs
from methods import methods_of
from published import FIGURES, has_papers_size
from verdicts import Verdict

TITLES = {"lrtf": "LRTF", "lktf": "LKTF", "glslocal": "GLSlocal", "paper": "Paper's settings", "automatic": "Automatic"}
SECTIONS = {
    "traffic": (
        "Traffic",
        "MAE/RMSE in mph. These are not the paper's tensors, so its figures do not apply. Seattle is hourly here, "
        "where the paper's local kernel of 25 minutes reaches no neighbour. Los Angeles has the settings of PeMS-Bay.",
    ),
    "images": (
        "Images",
        "PSNR/SSIM, with the paper's in brackets: the same images at the same sizes, under other random masks. "
        "The text and the stripes are not the paper's, so its figures do not apply to them. "
        "Demosaicing uses Bayer's RGGB; the paper names no pattern, and its figure for House256 repeats that for "
        "stripes.",
    ),
    "video": (
        "Video",
        "PSNR/SSIM. Both clips were decoded from lossy streams and Carphone is shorter than the paper's, so its "
        "figures do not apply.",
    ),
    "mri": (
        "MRI",
        "PSNR/MAE/RMSE, on values from 0 to 1. The volume is Colin27, not the paper's BrainWeb, so its figures do "
        "not apply.",
    ),
    "sensitivity": (
        "Sensitivity",
        "MAE/RMSE on Seattle and PSNR/SSIM on House256; the paper gives plots only. Kernel families are compared at "
        "rank 10. The other reading has the empirical day covariance of the paper's tables, and the image taper of "
        "30 of its text.",
    ),
}


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _figures(case: Case, run: dict[str, Any]) -> str:
    if case.data in ROADS:
        return "{mae:.2f}/{rmse:.2f}".format_map(run)
    return ("{psnr:.2f}/{mae:.4f}/{rmse:.4f}" if case.task == "mri" else "{psnr:.2f}/{ssim:.3f}").format_map(run)


def _cell(runs: Runs, case: Case, method: str) -> str:
    if not (run := runs.get((case.task, case.name, method))):
        return ""
    text = _figures(case, run) + ("" if run["converged"] else "†")
    if theirs := FIGURES.get((case.name, method)):
        text += f" ({_figures(case, theirs)})" if has_papers_size(run) else " (not the paper's size)"
    return text


def _results(runs: Runs, task: str) -> str:
    cases = [case for case in CASES if case.task == task]
    methods = list(methods_of(cases[0]))
    if task == "sensitivity":
        rows = [[method, *(_cell(runs, case, method) for case in cases)] for method in methods]
        return _table(["Variant", *(case.name for case in cases)], (row for row in rows if any(row[1:])))
    rows = [[case.name, *(_cell(runs, case, method) for method in methods)] for case in cases]
    for label, clock in (("Mean seconds", "seconds"), ("Mean CPU seconds", "cpu_seconds")):
        times = ([run[clock] for key, run in runs.items() if key[::2] == (task, method)] for method in methods)
        rows.append([label, *(f"{fmean(spent):.1f}" if spent else "" for spent in times)])
    return _table(["Case", *map(TITLES.__getitem__, methods)], (row for row in rows if any(row[1:])))


def blocks(runs: Runs, verdicts: list[Verdict]) -> Iterator[str]:
    for task, (title, note) in SECTIONS.items():
        if done := [run for key, run in runs.items() if key[0] == task]:
            dagger = "" if all(run["converged"] for run in done) else " † marks a fit that did not converge."
            yield from (f"### {title}", fill(note + dagger, 120), _results(runs, task))
    yield "### Targets"
    yield _table(("Target", "Outcome", "Evidence"), verdicts)
