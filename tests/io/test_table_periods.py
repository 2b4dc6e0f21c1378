"""Simulated tables with a row for each hour, week, month or year, and a column for each of its parts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tabular import assert_holds, counts, read

from glskf_dist import InputError
from glskf_dist.io.options import ReadOptions
from glskf_dist.io.record import record_of
from glskf_dist.io.sources import open_sources
from glskf_dist.io.tables.formats import melted

HOURS = counts("2024-03-12", 6 * 48, "10min")
DAYS = counts("2023-11-01", 182, "D")
MONTHS = counts("2001", 12 * 9, "MS")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level("INFO", "glskf_dist")


def folded(wide, part, name, **keys):
    """A row for each site and `keys`, which are patterns of the time, and a column for each `part`, called `name`."""
    cells = wide.reset_index().melt("time", var_name="site")
    time = cells.pop("time").dt
    cells = cells.assign(part=getattr(time, part), **{key: time.strftime(code) for key, code in keys.items()})
    return cells.pivot(index=["site", *keys], columns="part", values="value").rename(columns=name).reset_index()


def month_name(month):
    return f"{pd.Timestamp(2000, month, 1):%b}"


def first_site(wide):
    return wide[["A"]].set_axis(["value"], axis=1)


@pytest.mark.parametrize("name", [str, ":{:02}".format, "min_{}".format, lambda minute: f"{minute:02}-{minute + 10}"])
def test_minutes_after_an_hour_are_its_slots(name):
    table = folded(HOURS, "minute", name, date="%F", hour="%H")
    assert_holds(read(table.assign(total=table.iloc[:, 3:].sum(axis=1))), HOURS)
    assert_holds(read(table[:48].drop(columns="site")), first_site(HOURS))


def test_depths_are_no_minutes():
    soil = (HOURS["A"].to_numpy().reshape(-1, 6) - 200) / np.arange(1, 7)
    wide = pd.DataFrame(soil.round(2), HOURS.index[::6], [str(depth) for depth in range(0, 60, 10)])
    assert_holds(read(wide.add_suffix(" cm").to_csv()), wide.add_suffix(" cm"))
    with pytest.raises(InputError, match="--layout wide or --layout hours"):
        read(wide.to_csv())
    assert_holds(read(wide.to_csv(), layout="wide"), wide)


def test_any_columns_are_the_parts_of_an_hour_on_request():
    table = folded(HOURS, "minute", lambda minute: "abcdef"[minute // 10], time="%F %H:00")
    assert_holds(read(table, layout="hours", value="a,b,c,d,e,f"), HOURS)
    with pytest.raises(InputError, match="those as --value"):
        read(table, layout="hours")


@pytest.mark.parametrize(
    "keys", [{"year": "%Y", "month": "%m"}, {"mes": "%Y-%m"}, {"date": "%Y%m"}, {"ano": "%Y", "mes": "%m"}]
)
@pytest.mark.parametrize("name", [str, "D{:02}".format])
def test_days_of_the_month_are_its_slots(keys, name):
    assert_holds(read(folded(DAYS, "day", name, **keys)), DAYS)


def test_days_are_told_from_their_flags_and_from_days_that_do_not_exist(caplog):
    table = folded(DAYS, "day", "VALUE{}".format, YEAR="%Y", MONTH="%m").fillna(-9999)
    flags = pd.DataFrame(0, table.index, [f"FLAG{day}" for day in range(1, 32)])
    assert_holds(read(pd.concat([table, flags], axis=1)), DAYS)
    assert "dropped 8: value on a day that its month lacks" in caplog.text


def test_hours_down_the_rows_and_days_across():
    wide = counts("2024-02-01", 24 * 60, "h", "A")
    assert_holds(read(folded(wide, "day", str, year="%Y", month="%m", hour="%H")), wide)


@pytest.mark.parametrize("name", [month_name, lambda month: f"rain_{month_name(month)}", "M{:02}".format])
def test_months_of_the_year_are_its_slots(name):
    table = folded(MONTHS, "month", name, Jahr="%Y")
    assert_holds(read(table.assign(Annual=table.iloc[:, 2:].sum(axis=1))), MONTHS)
    assert_holds(read(table[:9].drop(columns="site")), first_site(MONTHS))


def test_months_of_a_season_leave_the_others_empty():
    summers = MONTHS[MONTHS.index.month.isin(range(5, 10))]
    assert_holds(read(folded(summers, "month", month_name, Year="%Y")), summers.asfreq("MS"))


def test_days_down_the_rows_and_months_across():
    wide = counts("2023", 731, "D")
    table = folded(wide, "month", month_name, Year="%Y", Day="%d")
    assert_holds(read(table), wide)
    with pytest.raises(InputError, match="show no date"):
        read(table[:31].drop(columns=["site", "Year"]))


@pytest.mark.parametrize("dated", [0, 6])
def test_weekdays_count_from_the_date_that_starts_or_ends_their_week(dated):
    wide = counts("2024-03-10", 35, "D", ["value"])
    table = pd.DataFrame(wide.to_numpy().reshape(5, 7), wide.index[dated::7], wide.index[:7].strftime("%a"))
    assert_holds(read(table.to_csv()), wide)
    with pytest.raises(InputError, match="neither start nor end"):
        read(table.shift(3, freq="D").to_csv())


def test_dates_in_the_header_are_the_time(monkeypatch):
    monkeypatch.setattr(melted, "BATCH_CELLS", 100)
    assert_holds(read(DAYS.T.rename_axis("site").rename(columns="{:%m/%d/%y}".format).to_csv()), DAYS)
    wide = counts("2024-03-12", 24 * 7, "h")
    assert_holds(read(folded(wide, "date", str, clock="%R")), wide)


def test_year_that_starts_in_october_is_not_guessed():
    table = folded(MONTHS, "month", month_name, Year="%Y")
    table = table.iloc[:, np.r_[:2, 11:14, 2:11]]
    with pytest.raises(InputError, match=r"start with month 10.*--layout years"):
        read(table)
    assert_holds(read(table, layout="years"), MONTHS)


@pytest.mark.parametrize(("count", "step", "layout"), [(12, "YS", "years"), (31, "MS", "months")])
def test_numbered_sensors_are_not_taken_for_months_or_days(count, step, layout):
    wide = counts("2001", 20, step, map(str, range(1, count + 1))) * np.arange(1, count + 1)
    with pytest.raises(InputError, match=f"--layout wide or --layout {layout}"):
        read(wide.to_csv())
    assert_holds(read(wide.add_prefix("station ").to_csv()), wide.add_prefix("station "))
    first_day = wide.set_axis(pd.date_range("2001", periods=20, freq="h"))
    assert_holds(read(first_day.to_csv()), first_day)


@pytest.mark.parametrize(
    ("wide", "part", "keys"),
    [
        (HOURS, "minute", {"date": "%F", "hour": "%H"}),
        (DAYS, "day", {"year": "%Y", "month": "%m"}),
        (MONTHS, "month", {"year": "%Y"}),
    ],
)
def test_one_later_row_is_read_like_the_earlier_ones(wide, part, keys):
    table = folded(wide[["A"]], part, str, **keys)
    first = read(table[:-1])
    table[-1:].to_csv("later.csv", index=False)
    later, _ = open_sources([Path("later.csv")], ReadOptions(), earlier=record_of(first))
    with later:
        assert_holds(later["value"], wide[["A"]][first.sizes["time"] :])
