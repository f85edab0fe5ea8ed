import io
import json
import subprocess
import sys

import pandas as pd
import pytest
from support import PAPERS, SIR, assert_near_peak, sir_by_scipy, write


@pytest.fixture
def model(tmp_path):
    return write(tmp_path / "model.toml", SIR)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "coinfect_jax", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "simulate" in done.stdout and not imported & {"jax", "numpy", "pandas", "rich"}


def test_models_lists_and_prints_a_file_to_edit(coinfect, tmp_path):
    assert set(PAPERS) <= {line.split()[0] for line in coinfect("models").out.splitlines()}
    copy = write(tmp_path / "mine.toml", coinfect("models", "kaushik2025").out)
    assert (
        coinfect("simulate", copy, "--until", 1).out
        == coinfect("simulate", "kaushik2025", "--until", 1).out
    )
    assert 'Did you mean "ludji2019"' in coinfect("models", "ludji").err


def test_simulate_with_flows_and_set(coinfect, model):
    status, out, _ = coinfect(
        "simulate", model, "--until", 25, "--every", 10, "--flows", "--set", "beta=3/5"
    )
    table = pd.read_csv(io.StringIO(out))
    assert status == 0 and list(table) == ["time", "S", "I", "R", "infection", "recovery"]
    assert list(table.time) == [0, 10, 20, 25]
    assert_near_peak(table.infection.cumsum(), sir_by_scipy([0, 10, 20, 25], 0.6)[:, 3], 1e-6)


def test_set_takes_a_schedule(coinfect, model):
    out = coinfect("simulate", model, "--until", 2, "--set", "beta={times=[0,1], values=[1,0]}").out
    table = pd.read_csv(io.StringIO(out))
    assert table.S[0] > table.S[1] == pytest.approx(table.S[2], rel=1e-12)


def test_sensitivity(coinfect, model):
    table = pd.read_csv(io.StringIO(coinfect("sensitivity", model, "--until", 2, "--every", 1).out))
    assert list(table) == ["time", "compartment", "parameter", "value"] and len(table) == 3 * 3 * 6
    ranks = coinfect("sensitivity", model, "--until", 2, "--rank", "--at", 2).out
    assert ranks.splitlines()[1].startswith("all,1,")


def test_analyse(coinfect, model):
    result = json.loads(coinfect("analyse", model, "--json").out)
    assert result["r0"] == pytest.approx(2.5) and result["r0_elasticities"][
        "gamma"
    ] == pytest.approx(-1)
    assert "R0 = 2.5" in coinfect("analyse", model).out


@pytest.mark.parametrize(
    "extra",
    [
        ["--set", "beta"],
        ["--set", "bta=1"],
        ["--set", "beta=-1"],
        ["--set", "beta={"],
        ["--every", 0],
        ["--every", "nan"],
        ["--every", 1e-9],
        ["--rtol", 0],
        ["--solver", "euler"],
        ["--no-such-option"],
    ],
)
def test_bad_options(extra, coinfect, model):
    status, out, err = coinfect("simulate", model, "--until", 10, *extra)
    assert (status, out) == (2, "") and "Error" in err


def test_a_failed_solve_exits_with_1_and_leaves_the_earlier_file(coinfect, model, tmp_path):
    out = write(tmp_path / "out.csv", "earlier")
    status, _, err = coinfect("simulate", model, "--until", 100, "--max-steps", 3, "--out", out)
    assert status == 1 and "--max-steps" in err and out.read_text() == "earlier"
