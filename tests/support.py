"""Small models, and independent solutions of them."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import coinfect_jax as cj

ROOT = Path(__file__).resolve().parents[1]
PAPERS = ["nainggolan2024", "ludji2019", "akanni2024", "inayaturohmat2022", "kaushik2025"]

SIR = """\
name = "sir"
time_unit = "day"

[compartments]
S = "population - I"
I = 10
R = 0

[diseases]
flu = ["I"]

[parameters]
population = 10000
beta = 0.5
gamma = "1 / 5"

[flows]
infection = "S -> I: beta * I / N"
recovery = "I -> R: gamma"
"""


def sir(**changes):
    """The model of `SIR`, with entries of its tables added or replaced."""
    import tomllib

    tables = tomllib.loads(SIR)
    for key, value in changes.items():
        tables[key] = tables.get(key, {}) | value if isinstance(value, dict) else value
    return cj.build(tables)


def compiles(text, folder):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    (folder / "paper.tex").write_text(text)
    command = [
        "pdflatex",
        "-halt-on-error",
        "-no-shell-escape",
        "-interaction=nonstopmode",
        "paper.tex",
    ]
    return subprocess.run(command, cwd=folder, capture_output=True).returncode == 0


CHROMIUM_FLAGS = [
    "--disable-gpu", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync", "--disable-quic",
]  # fmt: skip


def chromium():
    return (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or pytest.skip("Chromium is not installed")
    )


def by_scipy(field, start, times, **options):
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-20, "first_step": 1e-6} | options
    return solve_ivp(field, (0, times[-1]), np.asarray(start, float), t_eval=times, **options).y.T


def sir_by_scipy(times, beta=0.5, gamma=0.2, start=(9990, 10, 0), **options):
    """S, I, R and the running total of infections. `beta` may be a function of time."""

    def field(t, y):
        infections = (beta(t) if callable(beta) else beta) * y[0] * y[1] / y[:3].sum()
        return [-infections, infections - gamma * y[1], gamma * y[1], infections]

    return by_scipy(field, [*start, 0], times, **options)


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def assert_near_peak(actual, reference, tolerance):
    """Each column is within `tolerance` of that column's peak."""
    actual, reference = np.asarray(actual), np.asarray(reference)
    assert actual.shape == reference.shape
    assert (np.abs(actual - reference) <= tolerance * np.abs(reference).max(axis=0)).all()


def indonesia_by_age(shared):
    """`tb_covid` in 16 age groups, with transmission rates per contact."""
    import pandas as pd

    ages = pd.read_csv(shared / "data/contacts/indonesia_ages.csv").iloc[:, -1].to_numpy()
    names = [f"{age}-{age + 4}" for age in range(0, 75, 5)] + ["75+"]
    return cj.combine(
        "tb",
        "covid",
        groups={"names": names, "contacts": shared / "data/contacts/indonesia_contacts.csv"},
        parameters={
            "population": np.add.reduceat(ages, np.arange(0, 80, 5)),
            "beta_covid": 0.02,
            "beta_tb": 0.0013,
        },
    )
