"""What a result's attributes tell of its fit: the settings, with no matrix, and the convergence."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from glskf_dist.report import text
from glskf_dist.report.charts import Figure, Plot, Tick, round_values

MATRICES = ("covariance", "precision")
LONGEST_LIST = 12


def stored_table(attributes: Mapping[str, Any], name: str) -> dict[str, Any]:
    """A JSON attribute, or nothing where it is absent or damaged. Matrices stay the text that they are."""
    try:
        table = json.loads(attributes.get(name, "{}"))
    except (TypeError, ValueError):
        return {}
    return table if isinstance(table, dict) else {}


def holds_matrices(value: Any) -> bool:
    if isinstance(value, dict):
        return value.get("kind") == "given" or any(map(holds_matrices, value.values()))
    return isinstance(value, list) and any(holds_matrices(item) for item in value if isinstance(item, dict))


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, list):
        return ", ".join(map(_value, value)) if len(value) <= LONGEST_LIST else f"{len(value):,} values"
    return f"{len(value)} entries" if isinstance(value, dict) else text.label(value)


def _kernel(kernel: dict[str, Any]) -> str:
    for name in MATRICES:
        if name in kernel:
            size = kernel[name].get("size") if isinstance(kernel[name], dict) else None
            return f"{size:,} {text.TIMES} {size:,} {name} matrix" if isinstance(size, int) else f"{name} matrix"
    shown = {key: value for key, value in kernel.items() if key != "kind" and (key, value) != ("weight", 1)}
    details = ", ".join(f"{key} {_value(value)}" for key, value in shown.items())
    return _value(kernel["kind"]) + (f" ({details})" if details else "")


def _rows(key: str, value: Any) -> Iterator[tuple[str, str]]:
    items = value if isinstance(value, list) else [value]
    if not items or not all(isinstance(item, dict) for item in items):
        yield key, _value(value) or "none"
    elif all(isinstance(item.get("kind"), str) for item in items):
        yield key, " + ".join(map(_kernel, items))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _rows(f"{key}[{index}]", item)
    else:
        for name, item in value.items():
            yield from _rows(f"{key}.{text.label(name)}" if key else name, item)


def setting_rows(settings: dict[str, Any]) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """Dotted keys and their values: the main ones, and the model's kernels and calibration."""
    rows = [row for row in _rows("", settings) if row[0] != "version" and row[0] != "model.automatic"]
    deep = [row for row in rows if row[0].startswith("model.") and row[0].count(".") > 1]
    return [row for row in rows if row not in deep], deep


def convergence_figures(history: dict[str, Any], tolerance: float | None) -> list[Figure]:
    try:
        sweeps, objective, change = (np.array(history[name], float) for name in ("sweep", "objective", "change"))
        joint = np.array(history["stage"]) != "global"
    except (KeyError, TypeError, ValueError):
        return []
    if not len(sweeps) or not len(sweeps) == len(objective) == len(change) == len(joint):
        return []
    stride = max(1, int(round_values(0, len(sweeps), 5)[1]))
    x = [
        Tick((at + 0.5) / len(sweeps), f"{sweep:.0f}")
        for at, sweep in enumerate(sweeps)
        if sweep % stride == 0 or len(sweeps) < stride
    ]

    def figure(title: str, note: str, values: np.ndarray, limit: float | None = None) -> Figure:
        logs = np.log10(np.where(values > 0, values, np.nan))
        bar = np.full(1000, np.log10(limit) if limit else np.nan)
        plot = Plot(logs, bar)
        marks = [plot.line("limit", bar[[0, -1]].repeat(20))] if limit else []
        for style, stage in (("global", ~joint), ("local", joint)):
            shown = np.where(stage, logs, np.nan)
            marks += [plot.line(style, shown), plot.dots(f"{style} points", shown)]
        powers = round_values(plot.low, plot.high) if plot.high - plot.low > 2.5 else None
        if powers is None:
            powers = np.log10(round_values(10**plot.low, 10**plot.high, 3))
        elif len(powers) and np.diff(powers).min(initial=1) < 1:
            powers = powers[powers % 1 == 0]
        y = [Tick(at, f"{10**power:.4g}") for at, power in zip(plot.down(powers), powers, strict=True)]
        return Figure(title, note, x, y, marks)

    return [
        figure("Change in each sweep", "log scale; the dashed line is the tolerance", change, tolerance),
        figure("Objective after each sweep", "log scale", objective),
    ]
