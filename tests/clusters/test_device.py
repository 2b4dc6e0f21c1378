"""The solver on a strict fake for CuPy: the CPU's answers, within budgets of transfers, waits and launches."""

import shutil
import sys
import tracemalloc
from collections import Counter
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from devices import CASES, SEARCHES, difference, fake_cupy, fill
from examples import city, field, glskf
from hypothesis import given
from hypothesis import strategies as st

import glskf_dist.pipeline.run
from glskf_dist import ConvergenceWarning
from glskf_dist.cli.main import main
from glskf_dist.clusters import cuda
from glskf_dist.errors import InputError
from glskf_dist.kernels.axis import Axis
from glskf_dist.linalg import vecchia
from glskf_dist.linalg.backend import to_device
from glskf_dist.linalg.banded import BatchedBand
from glskf_dist.linalg.cg import conjugate_gradients
from glskf_dist.linalg.covariance import Stationary, as_covariance, to_dense
from glskf_dist.linalg.kronecker import KroneckerSum
from glskf_dist.linalg.products import mode_product
from glskf_dist.runtime.budget import Budget
from glskf_dist.runtime.executor import Executor
from glskf_dist.solver.als import solve_array
from glskf_dist.solver.problem import Standardisation, build_problem


@pytest.fixture(scope="module", autouse=True)
def strict():
    with fake_cupy() as module:
        yield module


@pytest.fixture
def ledger(strict):
    strict.LEDGER.clear()
    return strict.LEDGER


def launches(ledger):
    return sum(count for name, count in ledger.items() if name.startswith("cupy"))


@pytest.mark.parametrize(
    "misuse",
    [
        np.asarray,
        np.sum,
        np.exp,
        lambda array: array + np.ones(3),
        lambda array: np.ones(3) * array,
        lambda array: np.eye(3) @ array,
        lambda array: array[np.arange(2)],
        lambda array: array.take(np.arange(2)),
        lambda array: array.__setitem__(slice(None), np.ones(3)),
    ],
)
def test_fake_refuses_to_mix_with_the_host(misuse):
    with pytest.raises(TypeError):
        misuse(to_device(np.ones(3), "cuda"))


def test_fake_counts_transfers_and_waits(ledger):
    total = to_device(np.ones(100), "cuda").sum()
    assert (ledger["to device"], ledger["to host"], ledger["waits"]) == (800, 0, 0)
    assert float(total) == 100
    assert (ledger["to host"], ledger["waits"]) == (8, 1)


@pytest.mark.parametrize("case", CASES)
def test_device_gives_the_answer_of_the_cpu_and_returns_little_but_the_result(case, ledger):
    reference = fill(case, "cpu")
    assert not ledger
    assert difference(fill(case, "cuda"), reference) < 1e-3
    result_bytes = 4 * reference["filled"].size
    if case == "automatic":  # each day is solved with a margin of 12 steps on either side of its 48
        result_bytes *= 72 / 48
        # For each gap: three outputs of two networks, and its depth, scale, floor and kind. Then the seasons.
        gaps = np.count_nonzero(reference["upper"] > reference["lower"])
        result_bytes += (4 * (6 + 3) + 8) * gaps + 2 * 4 * 48 * reference.sizes["sensor"]
        result_bytes += 5 * 2 * 4 * 4 * 48  # four sums over each function, for two penalties in each of five rounds
    assert 0 < ledger["to host"] - result_bytes < 2000 * reference.attrs["sweeps"] + 6000


@pytest.mark.parametrize("case", SEARCHES)
def test_search_on_the_device_finds_the_model_of_the_cpu(case, ledger, monkeypatch):
    def note_the_search(*arguments, choose=glskf_dist.pipeline.run.choose):
        choice = choose(*arguments)
        searches.append(Counter(ledger))
        return choice

    searches = []
    monkeypatch.setattr(glskf_dist.pipeline.run, "choose", note_the_search)
    reference = fill(case, "cpu")
    result = fill(case, "cuda")
    assert difference(result, reference) < 1e-2
    assert abs(result["upper"] - reference["upper"]).max() < 0.05 * reference["filled"].std()
    assert not searches[0]
    assert searches[1]["cupy.zeros"] and searches[1]["cupy.exp"]  # the solves for the gaps, and the network


def test_a_sweep_moves_only_factors_statistics_and_scalars(ledger):
    gappy, rank, used = field((60, 70, 20))[1], 3, []
    for sweeps in (3, 5):
        ledger.clear()
        with pytest.warns(ConvergenceWarning):
            solver = {"device": "cuda", "warmup": 1, "max_sweeps": sweeps}
            glskf_dist.impute(gappy, glskf("abc", rank, solver=solver))
        used.append(Counter(ledger))
    a_sweep = {key: (used[1][key] - used[0][key]) / 2 for key in ("to host", "to device", "waits")}
    factors, statistics = 4 * sum(gappy.shape) * rank, 4 * sum(gappy.shape) * (rank * (rank + 1) // 2 + rank)
    assert statistics <= a_sweep["to host"] < statistics + 400
    assert a_sweep["to device"] < 5 * factors
    assert a_sweep["waits"] < 50
    assert gappy.nbytes <= used[0]["to device"] < 1.15 * gappy.nbytes


@pytest.mark.parametrize("norm", [1e-1, 1e-2, 1e-3, 1e-4])
def test_cg_waits_once_in_four_steps_and_stops_where_the_cpu_does(norm, ledger):
    diagonal, rhs = np.linspace(1, 300, 500), np.ones(500)

    def solve(device):
        steps, matrix = [], to_device(diagonal, device)

        def multiply(vector):
            steps.append(1)
            return matrix * vector

        return conjugate_gradients(multiply, to_device(rhs, device), residual_norm=norm, max_steps=999)[0], len(steps)

    (expected, needed), (found, taken) = solve("cpu"), solve("cuda")
    assert 30 < needed <= taken < needed + 4
    assert ledger["waits"] == taken / 4
    np.testing.assert_allclose(found.get(), expected, rtol=1e-9)


@pytest.mark.parametrize(("rhs", "scale", "expected"), [(0.0, 1.0, 0.0), (3.0, 2.0, 1.5), (1.0, -1.0, 0.0)])
def test_cg_that_ends_unseen_divides_by_no_zero(rhs, scale, expected):
    found, _ = conjugate_gradients(
        lambda x: scale * x, to_device(np.full(5, rhs), "cuda"), residual_norm=0, max_steps=9
    )
    np.testing.assert_array_equal(found.get(), expected)


@given(before=st.integers(1, 4), size=st.integers(1, 140), after=st.integers(1, 3), reach=st.integers(0, 70))
def test_batched_band_matches_dense_matrix(before, size, after, reach):
    rng = np.random.default_rng(size)
    tensor, band = rng.standard_normal((before, size, after)), Stationary(rng.random(min(reach + 1, size)), size)
    uneven, on_device = to_dense(band) * rng.random((size, size)), to_device(tensor, "cuda")
    for matrix in (band, uneven, scipy.sparse.csr_array(uneven)):
        product = mode_product(BatchedBand(as_covariance(matrix), on_device), on_device, 1)
        np.testing.assert_allclose(product.get(), to_dense(matrix) @ tensor, atol=1e-10)


def test_band_product_is_one_gemm_however_long_the_mode(ledger):
    counts = []
    for size in (300, 6000):
        tensor = to_device(np.ones((size, size // 20)), "cuda")
        covariance = KroneckerSum([[Stationary(np.ones(6), size), Stationary(np.ones(1), size // 20)]], tensor)
        ledger.clear()
        covariance.multiply(tensor)
        assert ledger["cupy.ndarray.__matmul__"] + ledger["cupy.matmul"] == 1
        assert not ledger["waits"] + ledger["to device"]
        counts.append(launches(ledger))
    assert counts[0] == counts[1]


def test_plan_follows_the_memory_of_the_gpu(monkeypatch, ledger):
    import cupy

    gappy, roomy = field((300, 400))[1], Budget.of(Executor(), "float32", "cuda")
    monkeypatch.setattr(cupy, "MEMORY", 370 * 10**6)
    tight = Budget.of(Executor(), "float32", "cuda")
    assert tight.memory < tight.device_memory == cupy.MEMORY
    assert tight.tile_entries < gappy.size < roomy.tile_entries
    assert roomy.holds(5 * 10**6) and not tight.holds(5 * 10**6)
    monkeypatch.setattr(cupy, "MEMORY", 10**8)
    with pytest.raises(InputError, match=r"a worker needs more than 95\.37 MiB"):
        glskf_dist.impute(gappy, glskf(solver={"device": "cuda"}))


def test_tiles_that_wait_in_files_come_back_to_the_device(monkeypatch, ledger):
    reference = fill("bands and halos", "cpu")
    monkeypatch.setattr(Budget, "holds", lambda *_: False)
    assert difference(fill("bands and halos", "cuda"), reference) < 1e-3
    assert ledger["to host"] > 5 * 4 * reference["filled"].size


def test_run_on_the_cpu_resumes_on_the_device(tmp_path, monkeypatch, ledger):
    gappy, output, seen = field((20, 24))[1], tmp_path / "out.zarr", []
    reference = glskf_dist.impute(gappy, glskf(solver={"warmup": 2}))

    def stop_once(tol, sweep):
        seen.append(sweep.sweep)
        if seen == [1, 2, 3, 4]:
            raise KeyboardInterrupt

    monkeypatch.setattr(glskf_dist.pipeline.run, "_log_sweep", stop_once)
    with pytest.raises(KeyboardInterrupt):
        glskf_dist.impute(gappy, glskf(solver={"warmup": 2}), output=output)
    result = glskf_dist.impute(gappy, glskf(solver={"warmup": 2, "device": "cuda"}), output=output)
    assert seen[4] == 5 and ledger["to device"]
    assert difference(result, reference) < 1e-3


def test_update_runs_on_the_device(tmp_path, ledger):
    gappy, results = city(days=9)[1], []
    glskf_dist.impute(gappy[:, :-48], output=tmp_path / "cpu.zarr")
    shutil.copytree(tmp_path / "cpu.zarr", tmp_path / "cuda.zarr")
    for device in ("cpu", "cuda"):
        results.append(glskf_dist.update(tmp_path / f"{device}.zarr", gappy[:, -48:], device=device).load())
        assert bool(ledger["to device"]) == (device == "cuda")
    assert difference(*results) < 1e-3


@pytest.mark.parametrize(("fault", "message"), [("cupy", r"install glskf-dist\[cuda12\]"), ("gpu", "sees no device")])
def test_no_gpu_is_an_error_and_not_the_cpu(fault, message, monkeypatch, tmp_path, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None) if fault == "cupy" else monkeypatch.setenv(
        "CUDA_VISIBLE_DEVICES", ""
    )
    gappy = field((8, 9))[1]
    with pytest.raises(InputError, match=message):
        glskf_dist.impute(gappy, glskf(solver={"device": "cuda"}))
    gappy.to_netcdf(source := tmp_path / "in.nc")
    (config := tmp_path / "gpu.toml").write_text('[solver]\ndevice = "cuda"\n')
    for command in ("impute", "evaluate"):
        paths = [source, tmp_path / "out.nc"] if command == "impute" else [source]
        for asked in (["--device", "cuda"], ["--config", config]):
            assert main([command, *map(str, paths + asked)]) == 2
            assert "no GPU works" in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["gpu.toml", "in.nc"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--rmm-pool 1GB", "add --device cuda"),
        ("--ucx --device cuda --scheduler 127.0.0.1:1", "drop --ucx"),
        ("--device cuda --rmm-pool lots", "not an amount of memory"),
        ("--device cuda --device-memory-limit 16", "not an amount of memory"),
        ("--device cuda --workers 3", "3 workers need a GPU each"),
    ],
)
def test_gpu_options_are_checked(flags, message, capsys, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    assert main(["demo", *flags.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.fixture
def asked_of_dask_cuda(monkeypatch):
    """Opens a GPU cluster on a mock of dask-cuda, and gives the options. test_cuda_libraries.py has the real one."""
    dask_cuda = mock.MagicMock()
    monkeypatch.setitem(sys.modules, "dask_cuda", dask_cuda)
    monkeypatch.setattr(cuda, "Client", mock.MagicMock())

    def options(*arguments):
        with cuda.cuda_cluster(*arguments):
            return dask_cuda.LocalCUDACluster.call_args.kwargs

    return options


def test_workers_take_the_first_gpus_that_are_listed(asked_of_dask_cuda, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,2,0")
    assert asked_of_dask_cuda(2)["CUDA_VISIBLE_DEVICES"] == ["3", "2"]


def test_cupy_shares_the_pool_of_rmm_wherever_that_is_installed(asked_of_dask_cuda, monkeypatch):
    monkeypatch.setitem(sys.modules, "rmm", None)
    assert not asked_of_dask_cuda()["rmm_pool_size"] and not cuda.worker_flags(None, None)
    monkeypatch.setitem(sys.modules, "rmm", mock.Mock(__spec__=mock.Mock()))
    options = asked_of_dask_cuda()
    assert options["rmm_pool_size"] and options["rmm_allocator_external_lib_list"] == ["cupy"]
    assert cuda.worker_flags(None, None)[-2:] == ["--set-rmm-allocator-for-libs", "cupy"]


@pytest.mark.parametrize("observed", [0.3, 0.9, 0.999])
def test_peak_of_a_local_solve_on_the_device_is_within_the_budget(observed, monkeypatch):
    """The fake's arrays are NumPy's, so tracemalloc sees them. A real GPU adds its libraries' work space."""
    monkeypatch.setattr("cupy.MEMORY", 2**31)
    monkeypatch.setattr(vecchia, "MIN_DEVICE_RUN", 1)
    rng, shape = np.random.default_rng(0), (4, 150, 150)
    values = np.where(rng.random(shape) < observed, rng.standard_normal(shape), np.nan).astype(np.float32)
    modes = {name: {"kind": "matern32", "length_scale": 2, "taper": 5} for name in "bc"}
    config = glskf_dist.Config.from_dict({"model": {"rank": 0, "gamma": 0.1, "local": [{"modes": modes}]}})
    problem = build_problem(config.model, list(map(Axis, "abc", shape)), Standardisation(0.0, 1.0))
    tracemalloc.start()
    try:
        solve_array(values, problem, config.solver, "cuda")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    budget = Budget.of(Executor(), "float32", "cuda")
    entries_that_fit = (budget.memory - budget.needed(0, 1)) / (budget.needed(1, 1) - budget.needed(0, 1))
    assert budget.device_memory / 4 < entries_that_fit * peak / values.size < 0.8 * budget.device_memory
