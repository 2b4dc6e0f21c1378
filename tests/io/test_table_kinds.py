"""Simulated files in the shapes that agencies publish, whose columns mislead a reader that goes by names."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlwt
from tabular import FRAMES, LONG, TIMES, WIDE, advice, assert_holds, csv, read

from glskf_dist import InputError
from glskf_dist.io.tables.formats import decoding

RANDOM = np.random.default_rng(1)
ONE = WIDE[["007"]].set_axis(["flow"], axis=1)
SKY = RANDOM.choice(["rain", "sun", "cloud"], 48)
NUMBERED = LONG.replace({"007": "8811", "012": "8812", "Süd": "8813"})
BY_NUMBER = WIDE.set_axis(["8811", "8812", "8813"], axis=1)
LANES = pd.MultiIndex.from_product([["710", "820"], ["1", "5"], ["1", "2"]], names=["stn", "dir", "ln"])
COUNTS = pd.DataFrame(RANDOM.poisson(6, (48, 8)), WIDE.index, LANES)
BY_LANE = COUNTS.set_axis(LANES.map("/".join), axis=1)
LANE_ROWS = COUNTS.unstack().rename("count").reset_index()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level("INFO", "glskf_dist")


def read_as_advised(content, **options):
    with pytest.raises(InputError) as refusal:
        read(content, **options)
    return read(content, **options | advice(refusal.value))


def with_time(frame=LONG, **columns):
    """`frame` with its time spelled out as these columns, each a pattern or a function of the times."""
    time = frame["time"].dt
    spelled = {name: time.strftime(how) if isinstance(how, str) else how(time) for name, how in columns.items()}
    return pd.concat([pd.DataFrame(spelled), frame.drop(columns="time")], axis=1)


def test_weather_is_no_id_even_where_it_parts_repeated_rows():
    table = ONE.reset_index().assign(sky=SKY, air=RANDOM.normal(size=48).round(1))
    assert_holds(read(table, value="flow"), ONE)
    assert_holds(read(pd.concat([table, table[::3].assign(sky="mist")]), value="flow"), ONE)


def test_text_in_long_runs_that_never_share_a_time_needs_a_choice():
    table = ONE.reset_index().assign(what=np.repeat(["a", "b"], [18, 30]))
    assert read_as_advised(table)["sensor"].values.tolist() == ["a", "b"]
    assert_holds(read(table, layout="wide"), ONE)


def test_number_is_the_id_where_two_files_share_a_street():
    for arc, rows in NUMBERED.groupby("sensor"):
        rows.rename(columns={"sensor": "arc"}).assign(street="Elm").to_csv(f"{arc}.csv", index=False)
    assert_holds(read(["*.csv"]), BY_NUMBER)


@pytest.mark.parametrize("days", [1, 2])
@pytest.mark.parametrize("id_name", ["sensor_id", "k"])
def test_date_of_installation_is_not_the_time(days, id_name):
    rows = NUMBERED[NUMBERED["time"] < TIMES[0] + pd.Timedelta(days=days)]
    table = with_time(rows, counted="%F", hour="%H")
    table.insert(0, "since", table["sensor"].map({"8811": "2020-02-17", "8812": "2020-02-20", "8813": "2020-03-19"}))
    assert_holds(read(table.rename(columns={"sensor": id_name})), BY_NUMBER[: 24 * days])


def test_constant_keys_are_no_sensors_but_stuck_sensors_are():
    table = WIDE.set_axis(list("qkv"), axis=1).reset_index().assign(arc=8811, state=1)
    with pytest.raises(InputError, match='--value with one or more of: "q", "k", "v";'):
        read(table)
    assert_holds(read(table[["arc", "time", "q"]]), ONE.set_axis(["q"], axis=1))
    stuck = WIDE.set_axis(["D1", "D2", "D3"], axis=1).assign(D4=37, Harbour=0)
    assert_holds(read(stuck.to_csv()), stuck)


@pytest.mark.parametrize("name", ["T", "period", "Air quality", "Station", "vehicle_number"])
def test_column_of_readings_is_kept_whatever_its_name(name):
    wide = WIDE.assign(**{name: RANDOM.poisson(300, 48)})
    table = wide.assign(weekday=TIMES.day_of_week, hour=TIMES.hour, status=RANDOM.choice(3, 48))
    assert_holds(read(table.to_csv()), wide)


CLOCKS = {
    "dotted": {"Date": "%d/%m/%Y", "Time": "%H.%M.%S"},
    "dotted in one cell": {"when": "%d/%m/%Y %H.%M"},
    "french": {"jour": "%d/%m/%Y", "h": "%Hh%M"},
    "yymmdd, hours from 1": {"Datum": "%y%m%d", "Stunde": lambda time: time.hour + 1},
    "seconds": {"day": "%F", "interval": lambda time: time.hour * 3600},
    "untelling minutes": {"day": "%F", "x": lambda time: time.hour * 60},
    "hhmm": {"day": "%F", "time": lambda time: time.hour * 100},
    "date with a clock": {"date": "%F 12:00", "hour": "%H"},
    "periods": {
        "date": "%F",
        "when": lambda time: (
            time.strftime("%I:00-")
            + (time.hour % 12 + 1).astype(str)
            + np.where((time.hour + 1) % 24 < 12, ":00AM", ":00PM")
        ),
    },
    "am and pm apart": {"date": "%F", "hour": "%I", "half": "%p"},
    "short parts": {"Yr": "%y", "M": "%m", "D": "%d", "HH": "%H", "MM": "%M"},
    "month by name": {"Day": "%d", "Month": "%B", "Year": "%Y", "Hr": "%H"},
    "parts in any language": {"vuosi": "%Y", "kk": "%m", "pv": "%d", "tunti": "%H"},
    "day before month": {"jaar": "%Y", "dag": "%d", "maand": "%m", "uur": "%H"},
    "short year in any language": {"an": "%y", "mois": "%m", "jour": "%d", "heure": "%H"},
    "day of the year": {"Year": "%Y", "DOY": "%j", "Hour": "%H"},
    "foreign month": {"Zeit": "%d. März %Y %H:%M"},
    "digits under any name": {"mess": "%Y%m%d%H"},
    "digits with a short year": {"date": "%y%m%d%H"},
    "digits as long as seconds since 1970": {"time": "%y%m%d%H%M"},
    "hhmmss": {"date": "%Y%m%d", "time": lambda time: time.hour * 10_000},
    "milliseconds": {"date": "%F", "x": lambda time: time.hour * 3_600_000},
    "clock with a word": {"Datum": "%F", "Zeit": "%H:%M Uhr"},
    "dotted under any name": {"pvm": "%F", "klo": "%H.%M"},
    "hours as labels": {"date": "%F", "variable": lambda time: (time.hour + 1).map("H{:02}".format)},
    "hours as ranges": {"date": "%F", "x": lambda time: time.hour.map(lambda hour: f"{hour:02}-{hour + 1:02}")},
    "weekday called day": {"Year": "%Y", "Month": "%m", "Mdate": "%d", "Day": "%u", "Hour": "%H"},
    "seconds since 1970 under any name": {"tijd": lambda time: time.as_unit("s").astype(int)},
    "hour ending": {"date": "%F", "HE": lambda time: time.hour + 1},
    "end before start": {"date": "%F", "b": lambda time: ((time.hour + 1) % 24).map("{}:00".format), "a": "%H:%M"},
    "period after the date": {"at": lambda time: time.strftime("%F %H:00-") + (time.hour + 1).map("{:02}:00".format)},
}


@pytest.mark.parametrize("spelling", CLOCKS)
def test_ordinary_time_is_read_with_no_flag(spelling):
    assert_holds(read(with_time(**CLOCKS[spelling]).assign(street="Elm St", borough="North", side="left")))


@pytest.mark.parametrize(
    ("columns", "pattern"),
    [({"at": "%Hh, day %j of %Y"}, "%Hh, day %j of %Y"), ({"y": "%Y", "n": "%j", "hour": "%H"}, "%Y %j")],
)
def test_any_other_time_is_read_by_its_pattern(columns, pattern):
    with pytest.raises(InputError, match="--time-format"):
        read(with_time(**columns))
    assert_holds(read(with_time(**columns), time_format=pattern))
    assert_holds(read(with_time(**columns), time=list(columns), time_format=pattern))


def test_numbers_that_may_be_hours_or_sensors_need_a_choice():
    assert_holds(read_as_advised(with_time(date="%F", x="%H")))


def twelve(hour):
    return f"{(hour - 1) % 12 + 1}"


@pytest.mark.parametrize(
    "name",
    [
        lambda hour: f"{twelve(hour)}:00-{twelve(hour + 1)}:00{'AP'[(hour + 1) % 24 // 12]}M",
        lambda hour: f"{twelve(hour)}:00-{twelve(hour + 1)}:00 {'AP'[hour // 12]}M",
        lambda hour: f"{twelve(hour)}{'ap'[hour // 12]}m",
        lambda hour: f"{hour:02}-{hour + 1:02}",
        lambda hour: f"V{hour:02}",
        lambda hour: f"{hour} bis {hour + 1} Uhr",
        lambda hour: f"_{twelve(hour)}_00_{twelve(hour + 1)}_00{'ap'[(hour + 1) % 24 // 12]}m",
        lambda hour: {0: "Midnight", 12: "Noon"}.get(hour, f"{twelve(hour)} {'AP'[hour // 12]}M"),
    ],
)
def test_rows_of_days_with_three_part_ids_and_a_clock_in_the_date(name):
    days = LANE_ROWS.assign(date=LANE_ROWS["time"].dt.strftime("%F 01:00"), hour=LANE_ROWS["time"].dt.hour)
    days = days.pivot(index=[*LANES.names, "date"], columns="hour", values="count").rename(columns=name)
    assert_holds(read(days.assign(total=days.sum(axis=1)).reset_index()), BY_LANE)


def test_id_whose_parts_show_only_late_in_the_file_is_found(monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 1000)
    assert_holds(read(LANE_ROWS, value="count"), BY_LANE)


@pytest.mark.parametrize("options", [{"id": "stn"}, {"layout": "wide"}, {"id": "stn,dir", "step": "1h"}])
def test_part_of_an_id_is_refused_with_the_rest_and_never_averaged(options):
    with pytest.raises(InputError, match='pass --id "stn" --id "dir" --id "ln"'):
        read(LANE_ROWS, value="count", **options)
    with pytest.raises(InputError, match="--duplicates"):
        read(LANE_ROWS.drop(columns="ln"), value="count", **options | {"id": "stn,dir", "layout": None})


def test_relabelled_sensors_are_warned_of_and_joined_on_request(caplog):
    WIDE[:20].set_axis(["101 (Park)", "102 north", "102 south"], axis=1).to_csv("a.csv")
    WIDE[20:30].set_axis(["101 (Park, gate 2)", "102 north", "102 south"], axis=1).to_csv("b.csv")
    WIDE[30:].set_axis(["101 (Park)", "102 north", "102 south"], axis=1).to_csv("c.csv")
    assert read(["*.csv"]).sizes["sensor"] == 4
    assert '2 ids share 1 number(s) and never overlap in time, as "101 (Park)"' in caplog.text
    assert "pass --join-ids" in caplog.text
    assert_holds(read(["*.csv"], join_ids=True), WIDE.set_axis(["101", "102 north", "102 south"], axis=1))


def test_codes_that_no_list_has_are_warned_of(caplog):
    read(BY_LANE.mask(BY_LANE == 3, -1023).mask(BY_LANE == 9, -200).mask(BY_LANE == 8, 4095).to_csv())
    assert all(f"pass --missing {code}" in caplog.text for code in (-1023, -200, 4095))


def test_sensor_whose_clock_was_reset_is_refused():
    with pytest.raises(InputError, match="1970-01-12 00:00 is far from most readings"):
        read(csv(LONG).replace("012,2024-03", "012,1970-01"))


def test_zip_archive_is_read_like_a_folder(caplog):
    with zipfile.ZipFile("in.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "Made up.")
        archive.writestr("sites.csv", "sensor,road,lanes\n007,A1,2\n012,A2,3\n")
        archive.writestr("__MACOSX/._007.csv", b"\0\5")
        archive.writestr("data/007.csv", WIDE["007"].to_csv())
        archive.writestr("data/012.csv", WIDE["012"].to_csv())
        archive.writestr("data/Süd.parquet", WIDE[["Süd"]].to_parquet())
    assert_holds(read(["in.zip"], id_from="file"))
    assert "in.zip/sites.csv shows no column of times" in caplog.text
    damaged = bytearray(Path("in.zip").read_bytes())
    damaged[damaged.index(b"data/012.csv") + 200] ^= 1
    with pytest.raises(InputError, match=r"in\.zip/data/012\.csv"):
        read(bytes(damaged), "in.zip")


def test_old_workbook_is_read_with_its_dates_and_leading_zeros():
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    styles = [xlwt.easyxf(num_format_str=form) for form in ("000", "dd/mm/yyyy", "hh:mm", "General")]
    rows = [(int(id_) if id_ != "Süd" else id_, time.date(), time.time(), flow) for id_, time, flow in LONG.to_numpy()]
    for row, cells in enumerate([("Station", "Date", "Time", "Flow"), *rows]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, styles[column])
    book.save(file := io.BytesIO())
    assert_holds(read(file.getvalue(), "in.xls"))


def lined_up(frame, align):
    rows = [list(frame.columns), *frame.astype(str).fillna("").replace("nan", "").to_numpy().tolist()]
    return "".join("".join(f"{cell:{align}22}" for cell in row).rstrip() + "\n" for row in rows)


SPACINGS = {
    "pandas": lambda frame: frame.to_string(index=False, na_rep="") + "\n",
    "left": lambda frame: "Hourly flows\n\n" + lined_up(frame, "<") + "\nEnd of report\n",
    "right, decimal commas": lambda frame: lined_up(frame, ">").replace(".", ","),
    "single spaces": lambda frame: csv(frame, na_rep="NA").replace(",", " "),
}


@pytest.mark.parametrize("layout", FRAMES)
@pytest.mark.parametrize("spacing", SPACINGS)
def test_text_with_no_separator_is_cut_into_its_columns(layout, spacing):
    assert_holds(read(SPACINGS[spacing](FRAMES[layout]), "in.txt"))


@pytest.mark.parametrize(
    ("line", "widths"),
    [
        ("{}{:%y%m%d%H}{:08.2f}", "3,6,2,8"),
        ("{}{:%y%m%d%H}{:9.2f}", "3,6,2,9"),
        ("{:>4}{:%y%m%d%H}{:8.2f}", "4,6,2,8"),
    ],
)
@pytest.mark.parametrize("rows", [LONG, NUMBERED.replace({"8811": "811", "8812": "812", "8813": "813"})])
def test_packed_columns_are_refused_until_their_widths_are_given(line, widths, rows):
    text = "".join(line.format(*row) + "\n" for row in rows.to_numpy())
    with pytest.raises(InputError, match="--widths"):
        read(text)
    expected = WIDE.set_axis(rows["sensor"].unique(), axis=1)
    assert_holds(read(text, widths=widths, time="2,3", id="1", date_order="ymd"), expected)


def test_readings_that_fill_their_width_are_not_read_as_one_number():
    wide = pd.DataFrame(RANDOM.integers(100, 1300, (48, 3)), WIDE.index, list("234"))
    text = "".join(f"{time:%F %R} {a:4}{b:4}{c:4}\n" for time, a, b, c in wide.itertuples())
    with pytest.raises(InputError, match="--widths"):
        read(text)
    assert_holds(read(text, widths="17,4,4,4"), wide)
