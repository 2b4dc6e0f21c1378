"""The forms in which data comes from Python: still packed, of one dimension, or in pandas."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import glskf_dist
from glskf_dist import InputError
from glskf_dist.tensor.layout import lazy

SMOOTH = {"model": {"rank": 0, "gamma": 1e-4, "local": [{"modes": {"time": {"kind": "matern52", "length_scale": 8}}}]}}
TIMES = pd.date_range("2024", periods=40)
TRUTH = pd.DataFrame(5 + np.sin(np.arange(40)[:, None] / 5 + np.arange(3)), TIMES, list("abc"))
FRAME = TRUTH.mask(np.arange(120).reshape(40, 3) % 11 == 5)
ARRAY = xr.DataArray(FRAME.to_numpy(), {"time": TIMES, "sensor": list("abc")})


def packed(mark, dtype, **attrs):
    stored = ((ARRAY - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1)).fillna(mark)
    return (stored if "float" in dtype else stored.round()).astype(dtype).assign_attrs(units="m", **attrs)


@pytest.mark.parametrize("form", ["array", "lazy", "dataset"])
@pytest.mark.parametrize(
    "raw",
    [
        packed(-3000, "int16", _FillValue=-3000, scale_factor=1e-3),
        packed(-9, "int16", missing_value=[-9, -99], scale_factor=1e-3, add_offset=2.0),
        packed(32000, "int16", _FillValue=-1, scale_factor=1e-3, valid_range=np.array([0, 10000], "int16")),
        packed(1e20, "float32", missing_value=1e20, scale_factor=1.0, add_offset=0.0),
        packed(-999, "float64", missing_value="-999"),
        packed(65535, "uint16", scale_factor=1e-4).astype("int16").assign_attrs(_Unsigned="true", _FillValue=-1),
    ],
    ids=["fill value", "two marks", "valid range", "float32", "text", "unsigned"],
)
def test_marks_and_packing_in_the_attributes_are_honoured(raw, form):
    before = raw.copy(deep=True)
    data = {"array": raw, "lazy": raw.chunk(time=15), "dataset": raw.to_dataset(name="filled")}[form]
    result = glskf_dist.impute(data, SMOOTH)
    xr.testing.assert_equal(result["filled_observed" if form == "dataset" else "observed"], ARRAY.notnull())
    np.testing.assert_allclose(result["filled"], TRUTH, atol=0.02)
    assert set(result["filled"].attrs) - {"ancillary_variables"} == {"units"}
    assert raw.dtype.kind != "f" or result["filled"].dtype == raw.dtype
    xr.testing.assert_identical(raw, before)


@pytest.mark.parametrize(
    "frame",
    [FRAME, FRAME.astype("Float64"), FRAME.to_period(), FRAME.set_axis(TIMES.astype(str)), FRAME.set_axis(TIMES.date)],
    ids=["plain", "nullable", "periods", "text", "dates"],
)
def test_a_frame_gives_the_result_of_its_array(frame):
    xr.testing.assert_equal(glskf_dist.impute(frame, SMOOTH), glskf_dist.impute(ARRAY, SMOOTH))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.tz_localize("Europe/Berlin").rename_axis(columns="site"),
        FRAME.set_axis(pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]), axis=1),
        (FRAME * 1000).round().astype("Int32"),
    ],
    ids=["zone", "levels", "integers with gaps"],
)
def test_a_frame_comes_back_with_its_labels_and_readings(frame):
    filled = glskf_dist.impute(frame, SMOOTH)["filled"].to_pandas()
    assert filled.notna().all(axis=None)
    assert (list(filled.index), list(filled.columns)) == (list(frame.index), list(frame.columns))
    np.testing.assert_array_equal(filled.where(frame.notna().to_numpy()), frame.astype(float))


def test_a_long_table_gets_a_dimension_for_each_level():
    long = ARRAY.to_series().dropna()
    xr.testing.assert_equal(glskf_dist.impute(long, SMOOTH), glskf_dist.impute(ARRAY, SMOOTH))
    both = glskf_dist.impute(pd.DataFrame({"level": long, "flow": 3 * long}), SMOOTH)
    np.testing.assert_allclose(both["flow"], 3 * TRUTH, atol=0.06)


@pytest.mark.parametrize("config", [SMOOTH, None], ids=["given", "automatic"])
def test_one_dimension_is_enough(config):
    result = glskf_dist.impute(FRAME["a"], config)
    assert dict(result.sizes) == {"time": 40}
    np.testing.assert_allclose(result["filled"], TRUTH["a"], atol=0.1)


def test_one_dimension_can_be_stored_and_be_a_dataset(tmp_path):
    series = ARRAY.sel(sensor="a")
    stored = glskf_dist.impute(series, SMOOTH, output=tmp_path / "out.zarr")
    np.testing.assert_allclose(stored["filled"], TRUTH["a"], atol=0.02)
    xr.testing.assert_allclose(glskf_dist.impute(series.to_dataset(name="a"), SMOOTH)["a"], stored["filled"])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FRAME.reset_index(names="when"), 'column "when" holds datetime.*make it the index'),
        (FRAME.T, 'labels such as "a".*transpose'),
        (FRAME.set_axis(TIMES.strftime("%d/%m/%Y")), "pandas.to_datetime"),
        (FRAME.iloc[:0], "no observed value"),
        (pd.concat([FRAME.stack()] * 2), "twice"),
        (ARRAY.assign_attrs(scale_factor="big"), "scale_factor"),
    ],
)
def test_bad_input_names_its_cause(data, message):
    with pytest.raises(InputError, match=message):
        glskf_dist.impute(data, SMOOTH)


def test_a_stored_series_takes_an_update_from_pandas(tmp_path):
    glskf_dist.impute(FRAME["a"][:30], SMOOTH, output=tmp_path / "out.zarr").close()
    updated = glskf_dist.update(tmp_path / "out.zarr", FRAME["a"][30:])
    assert updated["observed"].values.tolist() == FRAME["a"].notna().tolist()
    np.testing.assert_allclose(updated["filled"], TRUTH["a"], atol=0.02)


def test_periods_are_filled_as_their_timestamps_are():
    months = pd.period_range("2001-01", periods=40, freq="M")
    wave = xr.DataArray(np.sin(np.arange(40) / 3), {"time": months}).where(np.arange(40) % 7 != 3)
    result = glskf_dist.impute(wave)
    assert result.indexes["time"].equals(months)
    dated = glskf_dist.impute(wave.assign_coords(time=months.to_timestamp()))
    np.testing.assert_array_equal(result["filled"], dated["filled"])


@pytest.mark.parametrize("data", [ARRAY, ARRAY.transpose(), ARRAY.fillna(5).astype(int)], ids=["C", "F", "integers"])
def test_the_result_shares_no_memory_with_the_input(data):
    result = glskf_dist.impute(data, SMOOTH)
    for field in result.data_vars.values():
        assert field.data.flags.writeable
        assert not np.shares_memory(field.data, data.data)


def test_an_array_in_memory_is_chunked_without_a_copy():
    array = np.arange(6000.0).reshape(20, 300)
    with dask.config.set({"array.chunk-size": "8kB"}):
        chunked = lazy(array)
    chunks = list(dict(chunked.dask).values())
    assert len(chunks) > 1
    assert all(np.shares_memory(chunk, array) and not chunk.flags.writeable for chunk in chunks)
    assert array.flags.writeable
    np.testing.assert_array_equal(chunked, array)
