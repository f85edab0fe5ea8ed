"""What a command waits for."""

import subprocess
import sys

import pytest
from support import SIR, write

STUDY = """model = "sir.toml"
until = 9
[estimate]
beta = "lognormal(0.5, 0.3)"
[outcomes]
most = "peak(J)"
"""


@pytest.mark.parametrize(
    ("command", "status", "unwanted"),
    [
        ("analyse sir.toml", 0, "jax pandas"),
        ("bifurcation sir.toml --parameter beta --from 0.1 --to 1", 0, "jax pandas"),
        ("simulate wrong.toml --until 9", 2, "jax pandas scipy"),
        ("simulate sir.toml --until 1e9 --every 1", 2, "jax pandas scipy"),
        ("run wrong.toml --out out", 2, "jax pandas scipy"),
        ("fit study.toml --out out", 2, "jax pandas scipy"),
    ],
)
def test_thresholds_and_refusals_wait_for_no_heavy_import(command, status, unwanted, tmp_path):
    write(tmp_path / "sir.toml", SIR)
    write(tmp_path / "wrong.toml", SIR.replace("R: gamma", "R: gama"))
    write(tmp_path / "study.toml", STUDY)
    python = [sys.executable, "-X", "importtime", "-m", "coinfect_jax"]
    done = subprocess.run([*python, *command.split()], cwd=tmp_path, capture_output=True, text=True)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert done.returncode == status and "numpy" in imported, done.stderr[-500:]
    assert imported & set(unwanted.split()) == set()
