"""Arrays from NumPy, MATLAB, NetCDF and Zarr files that their own libraries write here, with made-up values."""

import pickle
import subprocess
import sys

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from glskf_dist import InputError
from glskf_dist.io import matrices
from glskf_dist.io.arrays import open_array
from glskf_dist.io.graphs import read_graph
from glskf_dist.io.kinds import looks_like_array
from glskf_dist.io.stores import pick_variable

COUNTS = np.arange(24, dtype="int16").reshape(2, 3, 4)
SPEEDS = np.arange(1.0, 25).reshape(4, 6)


def read(path, var=None, **options):
    assert looks_like_array(path)
    with open_array(path, var=var, **options) as dataset:
        return pick_variable(dataset, var, path).compute()


def save_mat73(path, **arrays):
    """MATLAB's layout: a header in HDF5's user block, dimensions reversed, and sparse matrices by columns."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            if scipy.sparse.issparse(array):
                item = file.create_group(name)
                item["data"], item["ir"], item["jc"] = array.data, array.indices, array.indptr.astype("u8")
                item.attrs["MATLAB_sparse"] = np.uint64(array.shape[0])
            else:
                item = file.create_dataset(name, data=array.T)
            item.attrs["MATLAB_class"] = np.bytes_(
                {"float64": "double", "uint16": "char"}.get(array.dtype.name, "int16")
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", lambda path: np.save(path, np.asfortranarray(COUNTS.astype(">i2")))),
        ("a.npz", lambda path: np.savez(path, n=COUNTS, seen=COUNTS > 3, ids=np.array([{}, {}]), step=5)),
        ("a.MAT", lambda path: scipy.io.savemat(path, {"n": COUNTS, "seen": COUNTS > 3, "note": "text", "step": 5})),
        ("b.mat", lambda path: scipy.io.savemat(path, {"study": {"n": COUNTS, "site": "text"}})),
        ("c.mat", lambda path: save_mat73(path, n=COUNTS, note=np.ones((5, 5, 5), "u2"))),
        ("a.zarr", lambda path: zarr.create_array(path, data=COUNTS)),
        ("bare", lambda path: zarr.create_array(path, data=COUNTS, zarr_format=2)),
        ("b.zarr", lambda path: zarr.open_group(path).create_array("n", data=COUNTS)),
    ],
)
def test_unlabelled_array_keeps_its_order_and_zero_is_a_value(tmp_path, name, save):
    save(tmp_path / name)
    assert_array_equal(read(tmp_path / name), COUNTS)
    data = read(tmp_path / name, dims=["station", "day", "slot"], missing=[0, "7"])
    assert data.dims == ("station", "day", "slot")
    assert_array_equal(data, np.where(np.isin(COUNTS, [0, 7]), np.nan, COUNTS))


def test_sparse_graph_in_a_matlab_73_file(tmp_path):
    save_mat73(tmp_path / "g.mat", A=scipy.sparse.csc_array(np.triu(SPEEDS[:, :4])), speeds=SPEEDS)
    assert_array_equal(read_graph(tmp_path / "g.mat").content.toarray(), np.triu(SPEEDS[:, :4]))


def test_large_npy_is_not_carried_in_the_task_graph(tmp_path, monkeypatch):
    monkeypatch.setattr(matrices, "LAZY_BYTES", 1000)
    values = np.random.default_rng(0).random((300, 200))
    np.save(tmp_path / "a.npy", values)
    data = open_array(tmp_path / "a.npy")["values"]
    assert len(pickle.dumps(dict(data.data.dask))) < values.nbytes / 20
    assert_array_equal(data, values)


def test_mask_by_shape_by_name_and_inverted(tmp_path):
    kept = SPEEDS % 5 > 0
    np.savez(tmp_path / "a.npz", speeds=SPEEDS, kept=kept.astype("u1"), working=np.array([[1], [0], [1], [1]]))
    options = {"path": tmp_path / "a.npz", "var": "speeds"}
    assert_array_equal(read(**options, mask=tmp_path / "a.npz:kept"), np.where(kept, SPEEDS, np.nan))
    assert_array_equal(read(**options, mask=tmp_path / "a.npz:kept", invert_mask=True), np.where(kept, np.nan, SPEEDS))
    assert_array_equal(read(**options, mask=tmp_path / "a.npz:working").isnull().sum("dim_1"), [0, 6, 0, 0])

    coords = {"id": list("abcd"), "step": range(6)}
    xr.DataArray(SPEEDS, coords, name="speed").to_netcdf(tmp_path / "a.nc")
    xr.DataArray(kept, coords, name="kept")[::-1].T.to_netcdf(tmp_path / "kept.nc")
    assert_array_equal(read(tmp_path / "a.nc", mask=tmp_path / "kept.nc"), np.where(kept, SPEEDS, np.nan))


@pytest.mark.filterwarnings("ignore:.*multiple fill values")
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_gaps_are_those_that_the_netcdf_library_masks(tmp_path, form):
    with netCDF4.Dataset(tmp_path / "field", "w", format=form) as file:
        file.createDimension("time", 4), file.createDimension("x", 6)
        file.createVariable("time", "f8", "time").setncatts({"units": "days since 2001-02-28", "calendar": "360_day"})
        file["time"][:] = range(4)
        packing = {"scale_factor": np.float32(0.01), "add_offset": np.float32(273.15)}
        for name, kind, fill, attrs in [
            ("packed", "i2", 3, packing | {"missing_value": np.int16(9), "valid_range": np.int16([2, 17])}),
            ("packed_unwritten", "i2", None, packing),
            ("falling", "i2", None, {"scale_factor": -0.5, "valid_max": np.int16(10)}),
            ("unwritten", "f4", None, {"valid_min": np.float32(4)}),
            ("counts", "i4", None, {}),
        ]:
            variable = file.createVariable(name, kind, ("time", "x"), fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable.setncatts(attrs)
            variable[:3] = SPEEDS[:3]
    with netCDF4.Dataset(tmp_path / "field") as file:
        expected = {name: file[name][:].astype(float).filled(np.nan) for name in file.variables if name != "time"}
    for name, values in expected.items():
        data = read(tmp_path / "field", name)
        assert np.isnan(values[3]).all() and not np.isnan(values).all()
        assert_allclose(data, values, rtol=1e-6, err_msg=name)
    assert str(data["time"].values[2]) == "2001-02-30 00:00:00"
    assert np.isnan(read(tmp_path / "field", "packed", missing=[273.2])[0, 4])


def test_data_in_a_group_is_reached_by_its_path(tmp_path):
    xr.Dataset({"speed": (("x", "y"), SPEEDS)}).to_zarr(tmp_path / "a.zarr", group="roads", consolidated=False)
    with pytest.raises(InputError, match="add the group's name"):
        read(tmp_path / "a.zarr")
    assert_array_equal(read(tmp_path / "a.zarr/roads"), SPEEDS)


def test_cell_bounds_are_not_offered_as_data(tmp_path):
    variables = {"speed": (("x", "y"), SPEEDS), "x_edges": (("x", "side"), SPEEDS[:, :2])}
    xr.Dataset(variables, {"x": ("x", range(4), {"bounds": "x_edges"})}).to_netcdf(tmp_path / "a.nc")
    assert_array_equal(read(tmp_path / "a.nc"), SPEEDS)


@pytest.mark.parametrize("version", [2, 3])
def test_packed_zarr_as_a_store_and_as_a_bare_array(tmp_path, version):
    values = np.where(SPEEDS % 5, SPEEDS / 4, np.nan)
    encoding = {"packed": {"dtype": "int16", "scale_factor": 0.25, "_FillValue": -1}, "plain": {"_FillValue": -9.0}}
    dataset = xr.Dataset(dict.fromkeys(encoding, (("a", "b"), values)))
    dataset.to_zarr(tmp_path / "a.zarr", zarr_format=version, encoding=encoding, consolidated=False)
    for name in encoding:
        assert_array_equal(read(tmp_path / "a.zarr", name), values)
        bare = read(tmp_path / "a.zarr" / name)
        assert bare.dims == ("a", "b")
        assert_array_equal(bare, values)


@pytest.mark.parametrize("dtype", ["int16", "float32"])
@pytest.mark.parametrize("options", [{"zarr_format": 2}, {}, {"shards": (4, 6)}, {"dimension_names": ["a", "b"]}])
def test_unwritten_chunks_are_gaps_unless_their_value_is_a_real_one(tmp_path, caplog, dtype, options):
    group = zarr.open_group(tmp_path / "a.zarr", zarr_format=options.get("zarr_format", 3))
    options = {key: value for key, value in options.items() if key != "zarr_format"}
    array = group.create_array("n", shape=(4, 6), chunks=(2, 3), dtype=dtype, **options)
    array[:2] = SPEEDS[:2]
    for path in (tmp_path / "a.zarr", tmp_path / "a.zarr" / "n"):
        assert_array_equal(read(path), np.where(SPEEDS > 12, np.nan, SPEEDS))
    assert "2 of the 4 chunks" in caplog.text
    array[0, 0] = 0
    assert_array_equal(read(tmp_path / "a.zarr"), array[:])
    assert "pass --missing 0" in caplog.text


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("two.npz", {}, r"--var with one of: one \(4 x 6\), two"),
        ("two.npz", {"var": "ome"}, 'did you mean "one"'),
        ("a.npy", {"dims": ["a"]}, "4 x 6; give --dims 2 different names"),
        ("a.npy", {"dims": ["a", "a"]}, "2 different names"),
        ("a.npy", {"missing": ["gone"]}, "give a number"),
        ("a.npy", {"mask": "counts.npy"}, "2 x 3 x 4, does not fit"),
        ("a.npy", {"mask": "absent.png"}, "does not exist"),
        ("blanked.npy", {"mask": "gaps.npy"}, "--invert-gaps"),
        ("objects.npy", {}, "cannot read"),
        ("cut.npy", {}, "cannot read"),
        ("text.mat", {}, "cannot read"),
        ("text.npz", {}, "no zip archive"),
        ("complex.npy", {}, "no array of real numbers"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, name, options, message):
    files = {
        "a": SPEEDS,
        "counts": COUNTS,
        "blanked": SPEEDS * (SPEEDS < 9),
        "gaps": SPEEDS >= 9,
        "complex": SPEEDS * 1j,
    }
    for stem, array in (files | {"objects": SPEEDS.astype(object)}).items():
        np.save(tmp_path / stem, array)
    np.savez(tmp_path / "two.npz", one=SPEEDS, two=SPEEDS)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "a.npy").read_bytes()[:-9])
    for text in ("text.mat", "text.npz"):
        (tmp_path / text).write_text("1,2\n3,4\n")
    with pytest.raises(InputError, match=message):
        read(tmp_path / name, **options | ({"mask": tmp_path / options["mask"]} if "mask" in options else {}))


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.mat", "h5py", "hdf5"), ("a.mp4", "av", "video"), ("a.nii", "nibabel", "nifti")]
)
def test_missing_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    save_mat73(tmp_path / name, n=COUNTS)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"glskf-dist\[{extra}\]"):
        read(tmp_path / name)


def test_tables_are_left_to_their_own_reader(tmp_path):
    (tmp_path / "a.csv").write_text("CDF,x\n1,2\n")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["df/block0_values"] = SPEEDS
    assert not any(
        looks_like_array(path) for path in (tmp_path / "a.csv", tmp_path / "a.h5", tmp_path, tmp_path / "*.csv")
    )


@pytest.mark.realdata
def test_public_arrays_equal_an_independent_reading(real_data):
    speeds, counts = (real_data / "traffic" / name for name in ("sedata_amonth_matrix.mat", "hangzhou_metro.mat"))
    assert_array_equal(read(speeds), scipy.io.loadmat(speeds)["data_matrix"])
    expected = scipy.io.loadmat(counts)["tensor"]
    assert_array_equal(read(counts, missing=[0]), np.where(expected > 0, expected, np.nan))
    assert_array_equal(read(real_data / "volumes/carphone.npz"), np.load(real_data / "volumes/carphone.npz")["video"])
    with netCDF4.Dataset(real_data / "geo/alboranSST_small.nc") as file:
        expected = file["SST"][:].filled(np.nan)
    sea = read(real_data / "geo/alboranSST_small.nc")
    assert_array_equal(sea, expected)
    assert list(sea["time"].dt.dayofyear - 1) == [*range(133, 141), 142, 143]


def test_opening_a_store_loads_no_reader_of_other_files(tmp_path):
    xr.Dataset({"speed": (("x", "y"), SPEEDS)}).to_zarr(tmp_path / "a.zarr", consolidated=False)
    script = (
        "import sys; from glskf_dist.io import options, sources; "
        "sources.open_sources(sources.expand(sys.argv[1:]), options.ReadOptions())[0].load(); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.zarr"], text=True).split()
    assert "glskf_dist.io.stores" in loaded
    assert not {"glskf_dist.io.tables", "glskf_dist.io.media.pixels", "PIL", "netCDF4", "scipy.io"} & set(loaded)
