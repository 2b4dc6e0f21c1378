"""The settings of each method: the paper's appendix tables, its ablations and its sensitivity study."""

from dataclasses import dataclass, replace
from typing import Any

from cases import IMAGES, ROADS, Case

# (rho, gamma), in the order of the keys beside each table.
TRAFFIC_GAPS = (("random", 0.7), ("random", 0.3), ("random", 0.1), ("fibre", 0.7), ("fibre", 0.5))
TRAFFIC_WEIGHTS = {
    "seattle": ((1, 0.2), (1, 0.2), (1, 0.2), (1, 0.2), (5, 0.2)),
    "la": ((15, 0.1), (15, 0.1), (15, 0.1), (10, 0.1), (15, 0.1)),  # those of PeMS-Bay
}
IMAGE_GAPS = (0.2, 0.1, 0.05, "text", "stripes", "demosaic")
IMAGE_WEIGHTS = {
    "barbara": ((10, 0.1), (10, 10), (10, 0.1), (1, 5), (1, 5), (1, 0.1)),
    "baboon": ((10, 10), (20, 10), (5, 10), (1, 1), (1, 5), (1, 1)),
    "house256": ((10, 10), (10, 1), (1, 10), (1, 0.2), (10, 0.2), (1, 0.1)),
    "peppers": ((20, 1), (20, 0.1), (20, 0.1), (5, 5), (1, 0.2), (1, 0.1)),
    "sailboat": ((20, 10), (10, 10), (1, 10), (10, 5), (1, 10), (1, 0.1)),
    "house512": ((20, 0.1), (15, 0.1), (20, 5), (5, 5), (1, 10), (1, 0.1)),
    "airplane": ((20, 1), (20, 5), (10, 0.1), (20, 0.2), (5, 10), (20, 0.1)),
}
VOLUME_WEIGHTS = {
    "foreman": {0.2: (0.2, 5), 0.1: (0.2, 10), 0.05: (0.2, 10)},
    "carphone": {0.2: (0.1, 5), 0.1: (0.2, 5), 0.05: (0.1, 5)},
    "colin27": {0.2: (0.1, 0.1), 0.1: (1, 0.1), 0.05: (0.1, 0.2), 0.01: (0.1, 0.2)},  # patches too
}
# Mode -> the factor's length scale, the local one and the taper. Minutes for traffic, else steps.
PIXELS = {"row": (30, 5, 10), "col": (30, 5, 10)}
LENGTHS = {
    "seattle": {"time_of_day": (200, 25, 50)},
    "la": {"time_of_day": (200, 50, 100)},
    **dict.fromkeys(IMAGES, PIXELS),
    **dict.fromkeys(("foreman", "carphone"), PIXELS | {"frame": (5, 5, 10)}),
    "colin27": PIXELS | {"slice": (5, 5, 10)},
}
SECOND_TERM = 3  # its lengths, as a multiple of the first term's. The paper does not give them.
ABLATIONS = ("lrtf", "lktf", "glslocal")


@dataclass(frozen=True)
class Method:
    model: str  # "paper", "automatic" or an ablation
    rank: int | None = None  # None is the paper's
    stretch: float = 1  # of the factors' length scales
    family: str = "matern32"
    terms: int = 1
    other_reading: bool = False  # of the two places where the paper's text and tables disagree


def methods_of(case: Case) -> dict[str, Method]:
    if case.pattern == "demo":
        return {name: Method(name) for name in ("paper", "automatic")}
    if case.task != "sensitivity":
        return {name: Method(name) for name in (*ABLATIONS, "paper", "automatic")}
    paper, families = Method("paper"), ("matern32", "matern52", "squared_exponential")
    return {
        **{f"{name}-rank{rank}": Method(name, rank) for name in ("paper", "lrtf", "lktf") for rank in (5, 10, 15, 20)},
        **{f"lengths-x{stretch}": replace(paper, stretch=stretch) for stretch in (0.8, 1, 1.2)},
        **{f"{kind}-terms{q}": replace(paper, rank=10, family=kind, terms=q) for kind in families for q in (1, 2)},
        "other-reading": replace(paper, other_reading=True),
    }


def _weights(case: Case) -> tuple[float, float]:
    if case.data in ROADS:
        return TRAFFIC_WEIGHTS[case.data][TRAFFIC_GAPS.index((case.pattern, case.rate))]
    if case.data in IMAGES:
        return IMAGE_WEIGHTS[case.data][IMAGE_GAPS.index(0.1 if case.pattern == "demo" else case.rate or case.pattern)]
    return VOLUME_WEIGHTS[case.data][case.rate]


def _kernel(case: Case, method: Method, **lengths: float) -> dict[str, Any]:
    if case.data in ROADS:
        return {"kind": method.family} | {key: f"{round(minutes)}min" for key, minutes in lengths.items()}
    return {"kind": method.family} | lengths


def _local_modes(case: Case, method: Method, multiple: int) -> dict[str, Any]:
    modes = {}
    for mode, (_, length, taper) in LENGTHS[case.data].items():
        reach = 30 if method.other_reading and case.data in IMAGES else taper
        modes[mode] = _kernel(case, method, length_scale=length * multiple, taper=reach * multiple)
    if case.data in ROADS:
        modes["sensor"] = {"kind": "graph", "taper": 10}
        modes["day"] = {"kind": "empirical" if method.other_reading else "identity"}
    elif case.task != "mri":
        modes["channel"] = {"kind": "empirical"}
    return modes


def settings(case: Case, method: Method) -> dict[str, Any]:
    """The tables of a config."""
    if method.model == "automatic":
        return {}
    road, (rho, gamma) = case.data in ROADS, _weights(case)
    model: dict[str, Any] = {"fold": "time"} if road else {}
    model["rank"] = 0 if method.model == "glslocal" else method.rank or (20 if road else 10)
    # The paper tunes LRTF's weight and does not print it, so that rho is left to validation on the observed values.
    if method.model in ("paper", "lktf"):
        model["rho"] = rho
        model["factors"] = ({"sensor": {"kind": "graph"}} if road else {}) | {
            mode: _kernel(case, method, length_scale=length * method.stretch)
            for mode, (length, _, _) in LENGTHS[case.data].items()
        }
    if method.model in ("paper", "glslocal"):
        model["gamma"] = gamma
        model["local"] = [
            {"weight": 1 / method.terms, "modes": _local_modes(case, method, multiple)}
            for multiple in (1, SECOND_TERM)[: method.terms]
        ]
    return {"model": model}
