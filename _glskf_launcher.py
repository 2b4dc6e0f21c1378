"""The `glskf` script. It stands outside the package, whose import loads xarray, to answer `--help` at once."""

import gc
import runpy
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path


def main() -> int:
    if sys.argv[1:] in (["-h"], ["--help"], ["--version"]) and (package := find_spec("glskf_dist")):
        commands = runpy.run_path(str(Path(str(package.origin)).with_name("cli") / "commands.py"))
        commands["command_parser"]().parse_args()  # prints, and exits

    # The libraries' objects live as long as the process, so searching them for garbage, now or at the exit, is waste.
    gc.disable()
    from glskf_dist.cli.commands import COMMANDS
    from glskf_dist.cli.main import main as run_command

    if sys.argv[1:] and sys.argv[1] in COMMANDS:
        import_module(f"glskf_dist.cli.{sys.argv[1]}")
    gc.freeze()
    gc.enable()
    return run_command()
