"""What the solver and the cluster code ask of CuPy and dask-cuda, against the real ones. This needs no GPU."""

import importlib
import inspect
import os
import pkgutil
import re
import sys
from itertools import chain
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
from devices import CASES, SEARCHES, difference, fake_cupy, fill

import glskf_dist.pipeline.run
from glskf_dist.cli.diagnosis import environment, small_fits
from glskf_dist.clusters.cuda import cuda_cluster
from glskf_dist.runtime.budget import Budget
from glskf_dist.runtime.executor import Executor

GPU_BYTES = 2**32


def real(name):
    """In the environment of .ci/cuda, a library that is missing is a failure."""
    return importlib.import_module(name) if os.environ.get("GLSKF_NEEDS_CUPY") else pytest.importorskip(name)


@pytest.fixture(scope="module")
def calls():
    """Every call that the product makes on the fake: its name, its number of arguments and its keywords."""
    real("cupy")
    with fake_cupy() as strict:
        strict.CALLS.clear()
        for case in CASES | SEARCHES:
            fill(case, "cuda")
        environment(), small_fits("cuda")
        return sorted(strict.CALLS)


def signature(function):
    """Compiled functions state theirs in the first line of their docstring, with C types."""
    if stated := re.match(r"(?:\w+\.)*\w+\((.*?)\)(?: ->.*)?$", (function.__doc__ or "").partition("\n")[0]):
        parts = [part.split("=") for part in stated[1].replace("\\", "").split(", ") if part]
        plain = ", ".join(name.split(":")[0].split()[-1] + "=None" * len(default) for name, *default in parts)
        return inspect.signature(eval(f"lambda {plain}: None"))
    if isinstance(function, real("cupy").ufunc):
        return inspect.signature(eval(f"lambda {', '.join('xyz'[: function.nin])}, /, out=None: None"))
    return inspect.signature(function)


def refusal(name, count, keywords):
    """Why the real CuPy would not take this call, if it would not."""
    try:
        found = pkgutil.resolve_name(name)
        if count or keywords:
            signature(found).bind(*[None] * count, **dict.fromkeys(keywords))
    except (AttributeError, TypeError) as error:
        return f"{name}: {error}"
    return None


def test_cupy_has_every_function_and_keyword_that_is_used(calls):
    assert real("cupy").__version__[0] != "0"
    assert [why for call in calls if (why := refusal(*call))] == []


@pytest.mark.parametrize(
    "call",
    [
        ("cupy.no_such_function", 1, ()),
        ("cupy.ndarray.take", 2, ("mode",)),
        ("cupy.ndarray.sum", 1, ("where",)),
        ("cupy.where", 4, ()),
        ("cupy.log", 1, ("nonsense",)),
        ("cupy.zeros", 1, ("like_this",)),
    ],
)
def test_the_check_refuses_what_cupy_lacks(call):
    real("cupy")
    assert refusal(*call)


def test_the_cases_reach_every_function_that_the_source_names(calls):
    package, reached = Path(glskf_dist.__file__).parent, {name for name, *_ in calls}
    parts = ("linalg", "solver", "runtime", "automatic", "correction")
    source = "".join(path.read_text() for part in parts for path in (package / part).glob("*.py"))
    named = set(re.findall(r"(?:\bxp|\bcupy|namespace\(\w[\w.\[\]]*\))\.([\w.]+)\(", source))
    assert len(named) > 20
    assert {name for name in named if not any(f"{found}.".startswith(f"cupy.{name}.") for found in reached)} == set()


def test_dask_can_load_its_way_to_send_cupy_arrays():
    cupy = real("cupy")
    importlib.import_module("distributed.protocol.cupy")
    assert importlib.import_module("distributed.protocol").dask_serialize.dispatch(cupy.ndarray)


@pytest.fixture
def two_pretended_gpus(monkeypatch):
    """The real dask-cuda, with answers in place of the driver's management library and the fake for CuPy."""
    utils = real("dask_cuda.utils")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    monkeypatch.setattr(utils, "get_gpu_handle", lambda index=0: index)
    monkeypatch.setattr(utils.pynvml, "nvmlDeviceGetMemoryInfo", lambda _: SimpleNamespace(total=GPU_BYTES))
    monkeypatch.setattr(utils.pynvml, "nvmlDeviceGetCpuAffinity", lambda _, words: [2**64 - 1] * words)
    with fake_cupy():
        yield


def test_local_cuda_cluster_gives_each_worker_a_gpu_and_spills_at_the_limit(two_pretended_gpus):
    reference = fill("bands and halos", "cpu")

    def spill_all(dask_worker):
        while dask_worker.data.device:
            dask_worker.data.device_buffer.fast.evict()
        return [str(key) for key in dask_worker.data.device_keys]

    with cuda_cluster(memory_limit="2GB", device_memory_limit="1GB") as client:
        assert sorted(client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == ["0,1", "1,0"]
        assert all("//127.0.0.1:" in address for address in (client.scheduler.address, *client.nthreads()))
        assert Budget.of(Executor(client), "float32", "cuda").device_memory == 10**9
        spilled = []
        with mock.patch.object(
            glskf_dist.pipeline.run, "_log_sweep", lambda *_: spilled.extend(chain(*client.run(spill_all).values()))
        ):
            assert difference(fill("bands and halos", "cuda", client), reference) < 1e-3
        assert len(spilled) >= 6  # two tiles, their strategies and their local parts
        assert sum("strategy" in key for key in spilled) == 2


def test_table_for_owners_of_gpus_has_a_row_for_each_number_of_them(two_pretended_gpus, monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    gpus = importlib.import_module("gpus")
    monkeypatch.setattr(gpus, "CPU_COUNT", 1)
    assert gpus.main(["--sensors", "10", "--days", "4", "--models", "paper"]) == 0
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| paper")]
    assert [row[1] for row in rows] == ["1 cores", "1 GPU(s)", "2 GPU(s)"]
    assert [row[-1] for row in rows[1:]] == ["yes |", "yes |"]


def test_pool_and_ucx_are_asked_for_in_words_that_dask_cuda_knows(two_pretended_gpus, monkeypatch):
    for module in ("rmm", "distributed_ucxx"):
        monkeypatch.setitem(sys.modules, module, mock.Mock(__spec__=mock.Mock()))
    dask_cuda, distributed = real("dask_cuda"), real("distributed")
    known = {
        name
        for kind in (dask_cuda.LocalCUDACluster, distributed.LocalCluster)
        for name in inspect.signature(kind).parameters
    }
    with (
        mock.patch.object(dask_cuda, "LocalCUDACluster") as cluster,
        mock.patch("glskf_dist.clusters.cuda.Client"),
        cuda_cluster(rmm_pool="2GB", ucx=True),
    ):
        asked = cluster.call_args.kwargs
    assert set(asked) <= known
    assert (asked["rmm_pool_size"], asked["protocol"]) == (2 * 10**9, "ucx")
    with mock.patch("dask_cuda.plugins._setup_rmm_for_cupy") as setup:
        for library in asked["rmm_allocator_external_lib_list"]:
            dask_cuda.plugins.enable_rmm_memory_for_library(library)
    setup.assert_called_once()
