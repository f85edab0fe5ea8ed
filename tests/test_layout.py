"""That the manual covers what the product offers."""

import re

import pytest
import typer
from support import ROOT

import coinfect_jax as cj
from coinfect_jax.cli.main import app
from coinfect_jax.data.surveillance import keys
from coinfect_jax.language import build
from coinfect_jax.study import control_section, load, options, scenarios, sweep_section
from coinfect_jax.support import limits


def page(name):
    return (ROOT / "docs/reference" / f"{name}.md").read_text("utf-8")


def test_every_public_name_exists_and_is_in_the_manual():
    for name in cj.__all__:
        assert getattr(cj, name).__doc__, name
        assert re.search(rf"`{name}\b", page("python")), name


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("commands", list(typer.main.get_command(app).commands)),
        ("model-files", build.KEYS),
        ("data-files", keys.KEYS),
        ("study-files", [*load.KEYS, *scenarios.KEYS, *sweep_section.KEYS, *control_section.KEYS]),
        ("study-files", [*options.FitOptions._fields, *options.SampleOptions._fields]),
        ("limits", [f"{value:,}" for key, value in vars(limits).items() if key.isupper()]),
    ],
)
def test_the_references_are_complete(name, words):
    assert [word for word in words if not re.search(rf"\b{word}\b", page(name))] == []


def test_links_lead_somewhere():
    for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("experiments/*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", path.read_text("utf-8")):
            assert (path.parent / target).exists(), (path, target)
