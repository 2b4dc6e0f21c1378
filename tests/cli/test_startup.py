"""What the command imports. Each case needs an interpreter of its own."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from glskf_dist.cli.commands import COMMANDS
from glskf_dist.cli.main import main

ROOT = Path(__file__).parents[2]


def python(code, *arguments):
    return subprocess.run([sys.executable, "-c", code, *arguments], cwd=ROOT, capture_output=True, text=True)


def launched(*arguments):
    """The outcome of the script that pyproject.toml declares, and the modules that it imported."""
    module, function = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]["glskf"].split(":")
    code = f"""
import atexit, sys
before = set(sys.modules)
atexit.register(lambda: print(*set(sys.modules) - before, file=sys.stderr))
from {module} import {function}
sys.exit({function}())
"""
    done = python(code, *arguments)
    return done, set(done.stderr.splitlines()[-1].split()) - {module}


@pytest.mark.parametrize("flag", ["--help", "-h", "--version"])
def test_help_and_version_import_only_the_standard_library(flag, capsys):
    done, modules = launched(flag)
    with pytest.raises(SystemExit, match="0"):
        main([flag])
    assert done.returncode == 0
    assert done.stdout.split() == capsys.readouterr().out.split()
    assert "argparse" in modules
    assert {name.partition(".")[0] for name in modules} <= sys.stdlib_module_names


def test_a_command_imports_no_other_command():
    done, modules = launched("update", "absent.zarr", "absent.csv")
    assert done.returncode == 2
    assert "absent.csv does not exist" in done.stderr
    assert [name for name in COMMANDS if f"glskf_dist.cli.{name}" in modules] == ["update"]
    assert not modules & {"glskf_dist.jobs", "glskf_dist.report", "scipy.signal", "scipy.stats"}


def test_ingest_of_a_table_does_not_import_dask(tmp_path):
    (tmp_path / "in.csv").write_text("time,flow\n2024-03-01,1\n2024-03-02,2\n")
    done, modules = launched("ingest", tmp_path / "in.csv", tmp_path / "out.zarr")
    assert done.returncode == 0
    assert not modules & {"dask", "distributed", "glskf_dist.solver"}


def test_the_accessor_is_there_when_xarray_is_imported_second():
    done = python("import glskf_dist, xarray; print(xarray.DataArray([[1.0]]).glskf.impute.__name__)")
    assert done.stdout.strip() == "impute", done.stderr


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_its_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    text = " ".join(capsys.readouterr().out.split())
    assert text.startswith(f"usage: glskf {command} [-h] ")
    assert COMMANDS[command][:30] in text
