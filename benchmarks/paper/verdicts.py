"""The targets of accuracy. Each is "pass", "FAIL" or "INCOMPLETE", with its evidence."""

from statistics import fmean
from typing import NamedTuple

from cases import CASES, DEMO
from ledger import Key, Runs
from methods import ABLATIONS
from published import FIGURES, has_papers_size

LEAD_DB = 0.2
SLACK_DB = 0.05
DEMO_DB = 28.2
MISPRINT = "baboon-random-0.05"  # the paper's figure for it is above that with twice the pixels


class Verdict(NamedTuple):
    target: str
    outcome: str
    evidence: str


def _incomplete(target: str, keys: list[Key], runs: Runs) -> Verdict | None:
    if absent := [key for key in keys if key not in runs]:
        evidence = f"{len(absent)} of {len(keys)} runs are missing, such as {absent[0][2]} on {absent[0][1]}"
        return Verdict(target, "INCOMPLETE", evidence)
    if other := [key for key in keys if key[0] == "images" and not has_papers_size(runs[key])]:
        return Verdict(target, "INCOMPLETE", f"{other[0][1]} is {runs[other[0]]['shape']}, not the paper's size")
    return None


def _decided(target: str, keys: list[Key], runs: Runs, met: bool, evidence: str) -> Verdict:
    if unconverged := sum(not runs[key]["converged"] for key in keys):
        evidence += f"; {unconverged} of {len(keys)} fits did not converge"
    return Verdict(target, "pass" if met else "FAIL", evidence)


def _images(runs: Runs) -> Verdict:
    target = f"Images, random gaps: the automatic model's mean PSNR is {LEAD_DB} dB above the paper's"
    names = [case.name for case in CASES if (case.task, case.pattern) == ("images", "random") and case.name != MISPRINT]
    keys = [("images", name, "automatic") for name in names]
    if verdict := _incomplete(target, keys, runs):
        return verdict
    ours, theirs = fmean(runs[key]["psnr"] for key in keys), fmean(FIGURES[name, "paper"]["psnr"] for name in names)
    evidence = f"{ours:.2f} dB against {theirs:.2f} over {len(keys)} cases, without {MISPRINT}"
    return _decided(target, keys, runs, ours >= theirs + LEAD_DB, evidence)


def _ablations(runs: Runs, data: str) -> Verdict:
    target = f"{data.capitalize()}: the paper's full model is as good as each ablation, within {SLACK_DB} dB"
    cases = [(case.task, case.name) for case in CASES if case.data == data]
    keys = [(*case, method) for case in cases for method in ("paper", *ABLATIONS)]
    leads = {
        f"{method} on {case[1]}": runs[*case, "paper"]["psnr"] - runs[*case, method]["psnr"]
        for case in cases
        for method in ABLATIONS
        if (*case, "paper") in runs and (*case, method) in runs
    }
    behind = ", ".join(f"{pair} by {-lead:.2f} dB" for pair, lead in leads.items() if not lead >= -SLACK_DB)
    if verdict := _incomplete(target, keys, runs):
        return verdict._replace(evidence=verdict.evidence + (f"; already behind {behind}" if behind else ""))
    closest = min(leads, key=leads.__getitem__)
    evidence = f"behind {behind}" if behind else f"its least lead is {leads[closest]:+.2f} dB, over {closest}"
    return _decided(target, keys, runs, not behind, evidence)


def _demo(runs: Runs) -> Verdict:
    target = f"The airplane with the demo's mask: the automatic model reaches {DEMO_DB} dB"
    key = (DEMO.task, DEMO.name, "automatic")
    if verdict := _incomplete(target, [key], runs):
        return verdict
    return _decided(target, [key], runs, runs[key]["psnr"] >= DEMO_DB, f"{runs[key]['psnr']:.2f} dB")


def judge(runs: Runs) -> list[Verdict]:
    volumes = dict.fromkeys(case.data for case in CASES if case.task in ("video", "mri"))
    return [_images(runs), *(_ablations(runs, data) for data in volumes), _demo(runs)]
