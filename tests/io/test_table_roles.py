"""Simulated files in which only the cells show what a column is: a part of the time, an id, a reading or none."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tabular import LONG, TIMES, WIDE, advice, assert_holds, counts, csv, read

from glskf_dist import InputError
from glskf_dist.io.options import ReadOptions
from glskf_dist.io.record import record_of
from glskf_dist.io.sources import open_sources
from glskf_dist.io.tables.formats import decoding

RANDOM = np.random.default_rng(2)
HOUR = pd.Timedelta(hours=1)
NAMED = WIDE.set_axis(["Bridge", "Park", "Gate"], axis=1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level("INFO", "glskf_dist")


def spelled(wide, **columns):
    """A long table whose time is in these columns, each a pattern or a function of the times."""
    rows = wide.reset_index().melt("time", var_name="site", value_name="count")
    time = rows.pop("time").dt
    return rows.assign(
        **{name: time.strftime(how) if isinstance(how, str) else how(time) for name, how in columns.items()}
    )


def by_day(wide):
    """The id and date of each row of days, and its 24 counts."""
    rows = spelled(wide, date="%F")
    return rows[["site", "date"]][::24].reset_index(drop=True), pd.DataFrame(rows["count"].to_numpy().reshape(-1, 24))


@pytest.mark.parametrize(
    ("step", "columns"),
    [
        ("MS", {"year": "%Y", "month": "%m"}),
        ("MS", {"date": "%Y%m"}),
        ("MS", {"an": "%Y", "mois": "%m", "jour": "%d"}),
        ("2h", {"date": "%F", "x": lambda time: time.hour * 3600}),
        ("D", {"date": "%Y%j"}),
        ("D", {"date": lambda time: time.strftime("%d%m%Y").astype(int)}),
        ("D", {"dag": "%d", "note": "ok", "maand": "%m", "jaar": "%Y"}),
        ("10min", {"date": "%F", "time": lambda time: time.hour + time.minute / 100}),
        ("15min", {"date": "%F", "hour": "%H", "interval": lambda time: time.minute // 15 + 1}),
    ],
)
def test_time_in_plain_numbers_keeps_its_calendar(step, columns):
    wide = counts("2023-11-01", 150, step)
    assert_holds(read(spelled(wide, **columns)), wide)


def test_digits_that_are_days_or_months_need_a_choice():
    wide = counts("2020-03-01", 9, "D")
    with pytest.raises(InputError, match='--date-order ymd, or --time-format "%Y%m"'):
        read(spelled(wide, date="%y%m%d"))
    assert_holds(read(spelled(wide, date="%y%m%d"), date_order="ymd"), wide)
    assert_holds(read(spelled(wide, date="%y%m%d"), time_format="%Y%m"), wide.set_axis(counts("2003", 9, "MS").index))


def test_hour_24_in_packed_digits_is_the_next_midnight():
    wide = counts("2024-03-12", 48, "h")
    table = spelled(wide, date=lambda time: time.strftime("%Y%m%d").astype(int) * 100 + time.hour + 1)
    assert_holds(read(table), wide.shift(freq="h"))


def test_midnight_ends_its_date_only_where_the_next_date_follows():
    wide = counts("2024-03-12", 72, "h")
    ending = spelled(wide, date="%F", end=lambda time: ((time.hour + 1) % 24).map("{:02}:00".format))
    assert_holds(read(ending), wide.shift(freq="h"))
    assert_holds(read(spelled(wide[:24], date="%F", clock="%R")), wide[:24])
    as_text = spelled(wide, date="%F", clock="%I:%M %p").sort_values(["site", "date", "clock"])
    assert_holds(read(as_text), wide)


def test_each_date_takes_the_clock_beside_it():
    wide = counts("2024-03-12", 48, "h")
    table = spelled(wide, date="%F", time="%R")
    table[["date UTC", "time UTC"]] = spelled(wide.shift(freq="6h"), date="%F", time="%R")[["date", "time"]]
    assert_holds(read(table, time="date UTC"), wide.shift(freq="6h"))


def test_hour_of_the_peak_is_no_clock_of_daily_counts():
    wide = counts("2024-03-12", 30, "D", ["501", "502"])
    table = spelled(wide, tag="%F", spitze=lambda time: [f"{hour}:00" for hour in RANDOM.integers(6, 19, 60)])
    assert_holds(read(table.rename(columns={"site": "zst"}), value="count"), wide)


def test_daytime_hours_are_not_taken_for_lanes():
    wide = counts("2024-03-12 07:00", 60, "h").between_time("07:00", "18:00")
    table = spelled(wide, date="%F", godzina="%H")
    with pytest.raises(InputError) as refusal:
        read(table, value="count")
    assert_holds(read(table, value="count", **advice(refusal.value)), wide.asfreq("h"))


def test_small_counts_are_not_taken_for_daytime_hours():
    wide = counts("2024-03-12", 60, "D", "ABCDEFGHIJKL") % 12 + 5
    assert_holds(read(spelled(wide, date="%F")), wide)


def test_readings_of_a_day_never_become_one_mean():
    table = spelled(counts("2024-03-12", 48, "h"), date="%F")
    with pytest.raises(InputError, match="--duplicates"):
        read(table, id="site")


def test_slots_are_told_from_their_flags_and_totals():
    wide = counts("2024-03-12", 96, "h")
    keys, slots = by_day(wide)
    flags = (slots % 2).add_prefix("Q")
    assert_holds(read(pd.concat([keys, flags, slots.add_prefix("H")], axis=1)), wide)
    clocks = slots.rename(columns="{:02}:00".format).assign(**{"07:00-19:00": slots.loc[:, 7:18].sum(axis=1)})
    assert_holds(read(pd.concat([keys, clocks], axis=1)), wide)
    assert_holds(
        read(pd.concat([keys, slots.rename(columns=lambda hour: f"HE{hour + 1}")], axis=1).assign(HE25="")), wide
    )


@pytest.mark.parametrize("name", ["{}{}", "{} {:02}:00"])
def test_two_quantities_for_each_slot_need_a_choice(name):
    wide = counts("2024-03-12", 96, "h")
    keys, slots = by_day(wide)
    runs = [(slots + more).rename(columns=lambda h, q=q: name.format(q, h)) for q, more in (("flow", 0), ("speed", 9))]
    table = pd.concat([keys, *runs], axis=1)
    with pytest.raises(InputError, match=r'--value "flow ?\*" or --value "speed ?\*"'):
        read(table)
    assert_holds(read(table, value="speed*"), wide + 9)


def test_columns_that_only_describe_the_rows_are_no_sensors_now_or_later():
    table = NAMED.reset_index().assign(
        Wochentag=TIMES.day_of_week + 1,
        uur=TIMES.hour,
        unix=TIMES.as_unit("s").asi8,
        bis=(TIMES + HOUR).strftime("%Y%m%d%H%M"),
        OBJECTID=np.arange(48) + 500,
        Park_ok=RANDOM.choice(2, 48),
        Gate_ok=RANDOM.choice(2, 48),
    )
    first = read(table[:40])
    assert_holds(first, NAMED[:40])
    table[40:].to_csv("later.csv", index=False)
    later, name = open_sources([Path("later.csv")], ReadOptions(), earlier=record_of(first))
    with later:
        assert_holds(later[name or "value"], NAMED[40:])


def test_numbered_units_with_small_counts_are_sensors():
    wide = (WIDE.abs() // 500).set_axis(["Unit 1", "Unit 2", "Hall"], axis=1)
    assert_holds(read(wide.to_csv()), wide)


def visited(sites, hours, pause):
    """One counter that is moved from site to site: the rows, and the readings of each site."""
    starts = pd.date_range("2024-03-12", periods=len(sites), freq=f"{hours + pause}h")
    visits = [counts(start, hours, "h", [site]) + n for n, (start, site) in enumerate(zip(starts, sites, strict=True))]
    rows = pd.concat(visit.reset_index().melt("time", var_name="wo", value_name="count") for visit in visits)
    return rows, rows.pivot(index="time", columns="wo", values="count").asfreq("h")


VISITS = {
    "a day each": (["Elm", "Oak", "Ash"], 24),
    "a few hours each": (["Elm", "Oak", "Ash", "Yew"], 6),
    "numbers": (["17", "23", "42"], 30),
    "twice round": (["Elm", "Oak", "Ash"] * 2, 48),
}


@pytest.mark.parametrize("visits", VISITS)
def test_sites_that_are_counted_one_after_another_stay_apart(visits):
    rows, wide = visited(*VISITS[visits], pause=48)
    assert_holds(read(rows), wide)
    rows, wide = visited(*VISITS[visits], pause=0)
    with pytest.raises(InputError, match="never share a time") as refusal:
        read(rows.assign(speed=np.linspace(40, 60, len(rows))))
    assert_holds(read(rows, **advice(refusal.value)), wide)


def test_sites_one_after_another_stay_apart_beside_their_lanes():
    rows, wide = visited(["Elm", "Oak"], 24, 48)
    table = pd.concat([rows.assign(dir="N"), rows.assign(dir="S", count=rows["count"] + 1)])
    expected = pd.concat([wide.add_suffix("/N"), wide.add_suffix("/S") + 1], axis=1)
    assert_holds(read(table), expected.sort_index(axis=1))


def test_tables_under_titles_of_their_own_are_warned_of(caplog):
    rows, _ = visited(["Elm", "Oak"], 24, 0)
    read("".join(f"Site {site}\n{csv(part[['time', 'count']])}" for site, part in rows.groupby("wo")))
    assert "line 28 starts a new table" in caplog.text


def test_key_names_the_one_sensor_rather_than_a_marker():
    wide = counts("2024-03-12", 48, "h", ["433"])
    table = spelled(wide, time="%F %R").rename(columns={"site": "STATIONS_ID"})
    assert_holds(read(table.assign(eor="eor"), value="count"), wide)


def test_second_site_is_noticed_beyond_the_sample(monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 600)
    rows, wide = visited(["17", "23"], 48, 0)
    with pytest.raises(InputError, match="never share a time") as refusal:
        read(rows)
    assert_holds(read(rows, **advice(refusal.value)), wide)


@pytest.mark.parametrize(
    "label",
    [
        lambda times: times.strftime("%a"),
        lambda times: times.strftime("%B"),
        lambda times: np.array(list("pwscpxn"))[times.day_of_week],
        lambda times: np.where(times.month == 3, "Winter", "Spring"),
        lambda times: np.where(times.hour < 12, "early", "late"),
    ],
)
def test_calendar_in_runs_names_no_sites(label):
    wide = counts("2024-03-22", 24 * 14, "h", ["count"])
    assert_holds(read(wide.assign(x=label(wide.index)).to_csv()), wide)


@pytest.mark.parametrize("degrees", [[9, 13, 16, 10, 12, 11], [3, 4, 5, 6, 7, 8], [7] * 6, [12, 11, 11, 9, 8, 8]])
def test_few_whole_temperatures_are_no_time(degrees):
    wide = NAMED[:6].assign(T=degrees)
    assert_holds(read(wide.assign(t=range(6), period=range(33, 39), interval=60).to_csv()), wide)


def test_temperature_is_a_reading_in_long_and_undated_tables():
    table = NAMED[:6].assign(T=[9, 13, 16, 10, 12, 11])
    assert_holds(read(table), table.reset_index(drop=True))
    with pytest.raises(InputError, match='--value with one of: "Park", "T"'):
        read(table[["Park", "T"]].assign(station="X").to_csv())


def test_one_id_for_two_sensors_among_many_is_never_averaged_unasked():
    wide = counts("2024-03-12", 48, "h", "ABCDEFGHIJKL")
    table = spelled(wide, time="%F %R").replace({"L": "K"})
    with pytest.raises(InputError, match=r'% of those of "K".*--duplicates'):
        read(pd.concat([table, table[:1].assign(count=1)]))
    assert_holds(read(table, duplicates="first"), wide.drop(columns="L"))


def test_row_of_units_is_no_header():
    names, body = csv(NAMED.reset_index()).split("\n", 1)
    assert_holds(read(f"{names}\nTS,Deg C,%,m/s\n{body}"), NAMED)


def test_header_among_comments_is_read():
    wide = counts("2024-03-12", 48, "h", ["260", "261"])
    rows = spelled(wide, date="%Y%m%d", hour=lambda time: time.hour + 1)[["site", "date", "hour", "count"]]
    assert_holds(read("# Made up\n#\n# STN,YYYYMMDD,HH,T\n#\n" + csv(rows, header=False)), wide)


def test_renamed_site_keeps_its_number():
    wide = counts("2024-03-12", 48, "h", ["1100", "1101", "1102"])
    table = spelled(wide, time="%F %R").rename(columns={"site": "zst"})
    table["location"] = table["zst"].map({"1100": "Elm", "1101": "Oak", "1102": "Ash"})
    table.loc[130:, "location"] = "New Ash"
    assert_holds(read(table), wide)


def test_places_tell_rows_apart_where_nothing_else_does():
    wide = counts("2024-03-12", 48, "h", ["50.25/7.25", "50.25/7.5", "50.5/7.25"])
    table = spelled(wide, time="%F %R")
    table[["lat", "lon"]] = table.pop("site").str.split("/", expand=True)
    data = read(table)
    assert_holds(data.sel(sensor=wide.columns.tolist()), wide)
    assert sorted(data["latitude"].values) == [50.25, 50.25, 50.5]


def test_ids_that_read_as_dates_stay_ids():
    wide = counts("2024-03-12", 12, "D", map(str, range(20010101, 20010131)))
    assert_holds(read(spelled(wide, day="%F").rename(columns={"site": "zp"})), wide)


def test_number_of_a_record_is_no_sensor():
    wide = counts("2024-03-12", 48, "h", ["count"])
    assert_holds(read(wide.assign(site_record_id=[f"A-{row}" for row in range(48)]).to_csv()), wide)


@pytest.mark.parametrize(
    ("before", "after", "numbers"),
    [
        (["Z12 Park", "Z13 Gate"], ["Z12 Park north", "Z13 Gate"], ["Z12", "Z13"]),
        (["1201-1 (Park)", "1201-2 (Park)"], ["1201-1 (Park N)", "1201-2 (Park S)"], ["1201-1", "1201-2"]),
        (["101 (Park)", "102 (Gate)"], ["101 (Park, since 2024)", "102 (Gate, since 2024)"], ["101", "102"]),
    ],
)
def test_relabelled_sensors_are_joined_by_their_own_number(before, after, numbers):
    wide = counts("2024-03-12", 48, "h", numbers)
    wide[:20].set_axis(before, axis=1).to_csv("a.csv")
    wide[20:].set_axis(after, axis=1).to_csv("b.csv")
    assert_holds(read(["*.csv"], join_ids=True), wide)


def test_archive_gives_all_its_readings_and_not_its_list_of_sites():
    with zipfile.ZipFile("in.zip", "w") as archive:
        for suffix, (sensor, rows) in zip(["csv", "txt", "VOL"], LONG.groupby("sensor"), strict=True):
            archive.writestr(f"{sensor}.{suffix}", csv(rows))
        archive.writestr("sites.csv", "sensor,installed,lanes\n007,2019-03-01,2\n012,2020-05-07,3\nSüd,2021-01-09,2\n")
        archive.writestr("map.shp", bytes(range(256)) * 4)
    assert_holds(read(["in.zip"]))


def test_a_few_true_readings_below_zero_are_no_codes(caplog):
    read(WIDE.to_csv())
    assert "stands apart" not in caplog.text
