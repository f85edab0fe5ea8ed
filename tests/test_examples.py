"""The examples in the docstrings, each module's in an empty folder and with `cj` defined."""

import doctest
import importlib
from pathlib import Path

import pytest

import coinfect_jax as cj

PACKAGE = Path(cj.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = doctest.testmod(
        importlib.import_module(name),
        extraglobs={"cj": cj},
        optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE,
        verbose=False,
    )
    assert results.attempted, "doctest finds none of this module's examples"
    assert not results.failed, "the captured output shows the differences"
