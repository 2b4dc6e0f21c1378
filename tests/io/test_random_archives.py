"""A random archive, in a random layout and among distracting columns, is read exactly or refused with its cure."""

import re
import zipfile
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tabular import read

from glskf_dist import InputError

# For each spelling of the time: the patterns of its columns, and the options that settle what they leave in doubt.
DATES = [
    (["%Y-%m-%d"], {}),
    (["%d/%m/%Y"], {"date_order": "dmy"}),
    (["%m/%d/%Y"], {"date_order": "mdy"}),
    (["%y%m%d"], {"date_order": "ymd"}),
    (["%Y%m%d"], {}),
    (["%Y", "%m", "%d"], {}),
]
CLOCKS = {
    "Time": lambda time: time.strftime("%H:%M"),
    "ora": lambda time: time.strftime("%H.%M.%S"),
    "at": lambda time: time.strftime("%I:%M %p"),
    "interval": lambda time: time.hour * 3600 + time.minute * 60,
    "x": lambda time: time.hour * 60 + time.minute,
}

# For each layout with slots: the period of a row, the part of the time that a column has, and the names for those.
PERIODS = {
    "hours": ("h", "minute", [str, "min{:02}".format, ":{:02}".format]),
    "months": ("M", "day", [str, "D{:02}".format, "value{}".format]),
    "years": ("Y", "month", [str, "m{}".format, lambda month: f"{pd.Timestamp(2000, month, 1):%b}"]),
}
COARSE_DATES = {
    "months": [{"year": "%Y", "month": "%m"}, {"date": "%Y-%m"}, {"jaar": "%Y", "maand": "%m"}],
    "years": [{"year": "%Y"}, {"anno": "%Y"}, {"date": "%Y-%m-%d"}],
}


@dataclass
class Archive:
    files: list[str]
    truth: pd.DataFrame  # time x sensor
    cures: dict  # the right value of each option


def pick(random, choices):
    return choices[random.integers(len(choices))]


def random_readings(random, parts, layout):
    """Counts or measurements with gaps, in a column for each sensor, which has a level for each part of the id."""
    sites = pick(
        random, [[f"K{n}" for n in range(1, 9)], [str(n) for n in range(8811, 8819)], ["Nord", "Ost", "Hafen", "Park"]]
    )
    levels = [
        sites[: random.integers(1 if parts == 1 else 2, 5)],
        pick(random, ["NS", "15"]),
        "123"[: random.integers(2, 4)],
    ]
    step = pick(random, ["15min", "30min", "1h"])
    start = pd.Timestamp("2024-01-01") + pd.Timedelta(days=random.integers(360))
    times = pd.date_range(
        start, start + pd.Timedelta(days=random.integers(2, 6)), freq=step, inclusive="left", unit="ns"
    )
    if layout == "hours":
        times = pd.date_range(start, periods=48 * 6, freq=pick(random, ["10min", "15min"]), unit="ns")
    elif layout == "months":
        times = pd.date_range(start.replace(day=1), "2025-06-30", unit="ns")
    elif layout == "years":
        times = pd.date_range("1990", periods=12 * random.integers(3, 20), freq="MS", unit="ns")
    sensors = pd.MultiIndex.from_tuples(list(product(*levels[:parts])))
    shape = len(times), len(sensors)
    values = (
        random.poisson(pick(random, [3, 200]), shape) if random.random() < 0.6 else random.normal(60, 9, shape).round(1)
    )
    lost = random.random(shape) < pick(random, [0, 0.1, 0.4])
    lost[[0, 1, -1]] = False
    return pd.DataFrame(values, times, sensors).mask(lost)


def one_site_at_a_time(random, truth):
    """The readings that are left if one counter is moved from site to site, with or without a pause."""
    site = pd.factorize(truth.columns.get_level_values(0))[0]
    turn, share = np.divmod(np.arange(len(truth)) * (site.max() + 1) / len(truth), 1)
    is_paused = (share > pick(random, [0.7, 1])) & (turn < site.max())
    return truth.where((turn[:, None] == site) & ~is_paused[:, None])


def time_columns(random, times, layout):
    if layout in COARSE_DATES:
        columns = {name: times.strftime(code) for name, code in pick(random, COARSE_DATES[layout]).items()}
        return pd.DataFrame(columns), {"time": list(columns)}
    with_clock = layout != "days"
    patterns, cures = pick(random, DATES)
    names = (
        pick(random, [["Yr", "M", "D"], ["year", "month", "day"]])
        if patterns[1:]
        else [pick(random, ["date", "Datum", "day"])]
    )
    columns = {name: times.strftime(pattern) for name, pattern in zip(names, patterns, strict=True)}
    if with_clock and "/" in patterns[0] + "/" * ("-" in patterns[0]) and random.random() < 0.5:
        columns = {pick(random, ["timestamp", "t_1h", "when"]): times.strftime(patterns[0] + " %H:%M")}
    elif with_clock:
        name = pick(random, list(CLOCKS))
        columns[name] = CLOCKS[name](times)
    return pd.DataFrame(columns), cures | {"time": list(columns)}


def distractions(random, times, sites):
    """Columns that describe the site, the row or the export."""
    count = len(times)
    site = pd.factorize(sites)[0]
    installed = pd.Timestamp("2015-01-01") + pd.to_timedelta(random.integers(2000, size=8), "D")
    return {
        "sky": random.choice(["rain", "sun", "cloud"], count),
        "status": random.choice([0, 0, 0, 1, 4], count),
        "weekday": times.strftime("%A"),
        "city": ["Utopia"] * count,
        "street": np.array(["Elm", "Oak", "Ash", "Yew"])[site // 2],
        "installed": installed.strftime("%Y-%m-%d")[site],
        "exported": ["2025-06-01 03:00"] * count,
        "limit": np.array([50, 30] * 4)[site],
        "id": np.arange(count) + 1,
    }


def random_archive(random):
    layout = pick(random, ["long", "long", "days", "wide", "hours", "months", "years", "visits"])
    parts = 1 if layout == "wide" else random.integers(1, 4)
    truth = random_readings(random, parts, layout)
    if layout == "visits":
        layout, truth = "long", one_site_at_a_time(random, truth)
    id_names = [pick(random, names) for names in (["station_id", "Zst", "arc"], ["dir", "sens"], ["lane", "k"])][:parts]
    rows = truth.rename_axis(index="at_", columns=id_names).melt(value_name="value_", ignore_index=False).reset_index()
    cures = {"layout": layout, "id": id_names}
    if layout == "wide":
        times, ids, values = truth.index, pd.DataFrame(), truth.set_axis(truth.columns.get_level_values(0), axis=1)
        cures = {"layout": layout, "value": list(values.columns)}
    elif layout == "days":
        rows = rows.assign(slot=rows["at_"].dt.strftime("%H:%M"), at_=rows["at_"].dt.normalize())
        values = rows.pivot(index=[*id_names, "at_"], columns="slot", values="value_")
        if random.random() < 0.5:
            values.columns = [f"V{slot:02}" for slot in range(values.shape[1])]
        times, ids = pd.DatetimeIndex(values.index.get_level_values("at_")), values.index.to_frame()[id_names]
    elif layout in PERIODS:
        period, part, names = PERIODS[layout]
        rows = rows.assign(slot=getattr(rows["at_"].dt, part), at_=rows["at_"].dt.to_period(period).dt.start_time)
        values = rows.pivot(index=[*id_names, "at_"], columns="slot", values="value_")
        values = values.rename(columns=pick(random, names))
        times, ids = pd.DatetimeIndex(values.index.get_level_values("at_")), values.index.to_frame()[id_names]
    else:
        rows = rows.dropna()
        cures["value"] = pick(random, ["flow", "q", "KFZ"])
        times, ids, values = (
            pd.DatetimeIndex(rows["at_"]),
            rows[id_names],
            rows[["value_"]].set_axis([cures["value"]], axis=1),
        )
    when, time_cures = time_columns(random, times, layout)
    others = distractions(random, times, ids[id_names[0]] if len(ids) else np.zeros(len(times)))
    others = [pd.DataFrame({name: np.asarray(others[name])}) for name in others if random.random() < 0.3]
    if layout == "long" and truth.shape[1] > 1 and random.random() < 0.3:
        others.append(pd.DataFrame({"occ": random.poisson(pick(random, [1, 30]), len(times))}))
    blocks = [block.reset_index(drop=True) for block in (ids, when, values, *others)]
    table = pd.concat([blocks[index] for index in random.permutation(len(blocks))], axis=1)
    order = pick(random, [np.arange(len(table)), np.argsort(times, kind="stable"), random.permutation(len(table))])
    return Archive(write(random, table.iloc[order]), truth, cures | time_cures)


def write(random, table):
    """One file or several, perhaps in a zip archive."""
    separator = pick(random, [",", ";", "\t", "|", None])
    texts = {}
    for number, rows in enumerate(np.array_split(np.arange(len(table)), pick(random, [1, 1, 2]))):
        part = table.iloc[rows]
        if separator:
            texts[f"{number}.csv"] = part.to_csv(sep=separator, index=False, float_format="%g")
        else:
            texts[f"{number}.txt"] = part.to_string(index=False, na_rep="NA", col_space=18) + "\n"
    if random.random() < 0.2:
        with zipfile.ZipFile("in.zip", "w") as archive:
            for name, text in texts.items():
                archive.writestr(name, text)
        return ["in.zip"]
    for name, text in texts.items():
        Path(name).write_text(text)
    return list(texts)


def read_with_cures(archive):
    """Read as a user would who knows the files, and adds just the first flag that each refusal names."""
    options = {}
    while True:
        try:
            return read(archive.files, **options), options
        except InputError as refusal:
            named = [name.replace("-", "_") for name in re.findall(r"--([a-z-]+)", str(refusal))]
            cure = next((name for name in named if name in archive.cures and name not in options), None)
            assert cure, f"with {options}, no cure is named in: {refusal}"
            options[cure] = archive.cures[cure]


def as_set(series):
    """The order of the sensors depends on the order of the id's columns."""
    return sorted(map(tuple, np.nan_to_num(series, nan=-1)))


@pytest.mark.parametrize("seed", range(80))
def test_archive_is_read_exactly_or_refused_with_the_flag_that_reads_it(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    archive = random_archive(np.random.default_rng(seed))
    data, options = read_with_cures(archive)
    np.testing.assert_array_equal(data["time"], archive.truth.index)
    assert as_set(data.to_numpy()) == as_set(archive.truth.to_numpy().T)
    assert len(options) <= 3
