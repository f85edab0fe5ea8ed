import html
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import CHROMIUM_FLAGS, chromium, sir

import coinfect_jax as cj

HOSTILE = "=<script>alert(1)</script> $x^ & \\"
# Loads the report at one width, and writes down what a browser made of it.
FRAME = """<iframe src="report.html" style="width: %dpx; height: 800px" onload="
const page = this.contentDocument, sizes = [...page.images].map(i => i.naturalWidth);
const formulas = [...page.querySelectorAll('mfrac')].filter(f => f.getBoundingClientRect().height > 25);
document.title = [page.documentElement.scrollWidth, sizes.length, Math.min(...sizes), formulas.length,
  page.scripts.length].join(' ')
"></iframe>"""


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    model = sir(
        name=HOSTILE,
        description=HOSTILE,
        diseases={"flu": ["I"]},
        parameters={"u": {"value": 0, "description": HOSTILE}},
        flows={"infection": "S -> I: (1 - u) * beta * I / N"},
    )
    study = cj.build_study(
        model=model,
        start="2021-01-01",
        end="2021-03-01",
        outcomes={"peak": "peak(I)"},
        scenarios={"masks": {"scale": {"beta": 0.8}, "description": HOSTILE}},
        sweep={
            "design": "grid",
            "points": 6,
            "vary": {"beta": [0.4, 0.6], "gamma": [0.1, 0.2]},
            "keep": "I",
        },
        control={
            "controls": {"u": [0, 0.5]},
            "cost": "I + 5000 * u**2",
            "strategies": {HOSTILE: ["u"]},
        },
    )
    return cj.run(study, tmp_path_factory.mktemp("report"))


def test_the_report_opens_with_findings_and_has_each_part(results):
    text = results.report.read_text("utf-8")
    assert re.findall("<h2>(.*)</h2>", text) == [
        "Findings", "Scenarios", "Control", "Prevalence and incidence", "R0", "Equilibria",
        "Sensitivities", "Global sensitivity", "Model", "To repeat this",
    ]  # fmt: skip
    assert "R0 is 2.5" in text and "In closed form" in text
    assert not re.search(r"""(src|href)=["'](?!data:|#)""", text)
    for name in ("control.json", "controls.csv", "sweep.json", "sweep.zarr"):
        assert (results.report.parent / name).exists()


def test_each_figure_is_saved_with_its_numbers_and_text_stays_text(results):
    text, figures = results.report.read_text("utf-8"), results.report.parent / "figures"
    assert "<script" not in text and html.escape(HOSTILE) in text
    assert len(list(figures.glob("*.svg"))) == text.count("<img")
    for path in figures.glob("*.svg"):
        assert b"<script" not in path.read_bytes() and len(pd.read_csv(path.with_suffix(".csv")))
        assert path.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    assert pd.read_csv(figures / "frontier.csv")["strategy"].tolist() == ["none", "'" + HOSTILE]


@pytest.mark.parametrize("width", [375, 1280])
def test_a_browser_shows_it_within_the_width(results, width, tmp_path):
    frame = results.report.with_name("frame.html")
    frame.write_text(FRAME % width)
    flags = ["--headless", *CHROMIUM_FLAGS, "--allow-file-access-from-files", "--dump-dom"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    shown = subprocess.check_output(
        [chromium(), *flags, f"--user-data-dir={tmp_path}", frame.as_uri()],
        text=True,
        timeout=120,
    )
    wide, images, smallest, fractions, scripts = map(
        int, re.search("<title>(.*)</title>", shown)[1].split()
    )
    assert wide <= width and images > 10 and smallest > 100 and fractions >= 3 and scripts == 0


def test_models_and_results_show_in_a_notebook(results):
    model = results.analysis.model
    for shown in (
        model,
        results.analysis,
        results.sweep,
        results.plan,
        cj.simulate(model, np.arange(5)),
    ):
        text = shown._repr_html_()
        assert ("<table" in text or "<math" in text) and "<script" not in text


@pytest.mark.parametrize(
    ("command", "unwanted"),
    [
        (
            ["run", "covid", "--out", "results"],
            "coinfect_jax.inference coinfect_jax.sweeps coinfect_jax.optimal_control "
            "numpyro optax zarr arviz scipy.stats",
        ),
        (["analyse", "covid"], "matplotlib pandas"),
    ],
)
def test_a_command_on_a_model_imports_only_what_it_needs(command, unwanted, tmp_path):
    script = (
        "import sys; from coinfect_jax.cli.main import execute; "
        f"print(execute({command}), sorted(sys.modules.keys() & {unwanted.split()}))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed.splitlines()[-1] == "0 []"
