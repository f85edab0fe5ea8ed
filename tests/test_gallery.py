"""The gallery's scripts, and results in a real notebook."""

import runpy

import pytest
from support import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_each_script_draws_its_figure(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script))
    assert (tmp_path / f"results/gallery/{script.stem}.png").stat().st_size > 10_000
    assert f"images/{script.stem}.png" in (ROOT / "docs/gallery.md").read_text("utf-8")


def test_results_show_in_a_notebook_kernel():
    import nbclient
    import nbformat

    cells = {
        "import coinfect_jax as cj; model = cj.load('kaushik2025'); model": "text/html",
        "cj.analyse(model)": "text/html",
        "cj.prove(model)": "text/html",
        "run = cj.simulate(model, range(100)); run": "text/html",
        "run.plot()": "image/png",
        "import matplotlib.pyplot; run.plot('C');": "image/png",
    }
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    nbclient.NotebookClient(notebook, timeout=300).execute()
    for cell, kind in zip(notebook.cells, cells.values(), strict=True):
        assert [kind in output.get("data", {}) for output in cell.outputs] == [True], cell.source
