"""Prints the newest released CPython on PATH or in pyenv, or nothing if none is newer than 3.11."""

import os
import subprocess
from pathlib import Path

TESTED_MINOR = 11
PROBE = """import sys, ensurepip
assert sys.implementation.name == "cpython" and sys.version_info.releaselevel == "final"
print(sys.version_info.minor)"""


def minor_version(python: Path) -> int:
    """0 if it cannot make a virtual environment, or does not run, like a shim of an idle version."""
    try:
        return int(subprocess.check_output([python, "-c", PROBE], stderr=subprocess.DEVNULL))
    except (OSError, ValueError, subprocess.CalledProcessError):
        return 0


pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
folders = [*map(Path, os.get_exec_path()), *sorted(pyenv.glob("versions/*/bin"))]
minors = {
    python: minor_version(python)
    for folder in folders
    for python in folder.glob("python3.[1-9][0-9]")
}
if max(minors.values(), default=0) > TESTED_MINOR:
    print(max(minors, key=minors.__getitem__))
