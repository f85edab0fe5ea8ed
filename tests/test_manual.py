"""The examples of the README and the tutorial, run as a reader would."""

import json
import re
import runpy
import shlex

import pytest
from support import ROOT, write


def follow(page, coinfect, folder):
    """Saves each file, and runs each `coinfect` command and each block of Python. Returns what was printed."""
    printed, names = "", {}  # a block of Python may use what those above it defined
    for before, language, body in re.findall(
        r"([^\n]*)\n\n```(\w+)\n(.*?)```", page.read_text("utf-8"), re.S
    ):
        if named := re.search(r"as `([\w.]+)`:$", before):
            write(folder / named[1], body)
        elif language == "python":
            exec(compile(body, str(page), "exec"), names)
        for line in re.findall(r"^coinfect (.*)", body, re.M) if language == "sh" else ():
            done = coinfect(*shlex.split(line, comments=True))
            assert done.status == 0 and not re.search("Warning: (?!The draws come)", done.err), (
                line,
                done.err,
            )
            printed += done.out
    return printed


def test_the_readme(coinfect, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "README.md").read_text("utf-8")
    example, shown = re.search(r"```python\n(.*?)```\n\n```text\n(.*?)```", text, re.S).groups()
    runpy.run_path(str(write(tmp_path / "example.py", example)))
    assert capsys.readouterr().out == shown and "R0 = 2.5" in shown
    assert "R0 of each disease alone" in follow(ROOT / "README.md", coinfect, tmp_path)


def test_the_tutorial(coinfect, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = follow(ROOT / "docs/tutorial.md", coinfect, tmp_path)
    assert re.search(
        r"flu +2\n +strep +1.25\n", printed
    ) and "a fall in the number who catch influenza of" in " ".join(printed.split())
    estimates = json.loads((tmp_path / "results/fit.json").read_text())["estimates"]
    assert estimates == pytest.approx({"beta": 0.45, "reported": 0.1}, rel=0.1)
    assert "(simulated data)" in (tmp_path / "results/report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_how_to_guides(coinfect, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(ROOT / "docs/tutorial.md", coinfect, tmp_path)
    guides = ["check-a-paper", "fit-and-forecast", "sensitivity", "intervene", "write-up", "jax"]
    for page in [*(f"how-to/{name}" for name in guides), "from-other-tools"]:
        text = (ROOT / f"docs/{page}.md").read_text("utf-8")
        runnable = re.split("## On a cluster|## Your own NumPyro", text)[0]
        follow(write(tmp_path / "page.md", runnable), coinfect, tmp_path)
    assert {path.name for path in tmp_path.glob("*.tex")} == {
        "analysis.tex",
        "plan.tex",
        "proofs.tex",
    }
    assert (tmp_path / "fit/forecast.csv").exists() and (tmp_path / "phase.pdf").exists()
