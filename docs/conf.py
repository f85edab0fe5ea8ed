"""Sphinx builds the site from the Markdown here. All that is added to it is added in this file."""

import inspect
import re
from pathlib import Path

import typer
from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import coinfect_jax as cj
from coinfect_jax.cli.main import app as commands

project = html_title = "coinfect-jax"
release = cj.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"  # as the docstrings mean their backticks
autodoc_typehints = "description"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_attr_annotations = False
html_theme = "furo"
html_math_renderer = "mathml"  # browsers set that themselves, with no network
html_show_copyright = False

_LINK = re.compile(r"^\| \[[^]]+\]\(([\w/-]+)\.md\)", re.M)


def _contents(index: str) -> str:
    """The sidebar, from the index's own headings and tables."""
    parts = [part.partition("\n") for part in index.split("\n## ")[1:]]
    return "".join(
        f"\n```{{toctree}}\n:hidden:\n:caption: {heading}\n\n"
        + "\n".join(_LINK.findall(body))
        + "\n```\n"
        for heading, _, body in parts
    )


def _docstrings() -> str:
    kinds = {
        name: "class" if inspect.isclass(getattr(cj, name)) else "function" for name in cj.__all__
    }
    entries = (
        f"\n```{{eval-rst}}\n.. auto{kind}:: coinfect_jax.{name}\n{'   :members:' * (kind == 'class')}\n```\n"
        for name, kind in sorted(kinds.items(), key=lambda item: (item[1] == "class", item[0]))
    )
    return "\n## Every function and class\n" + "".join(entries)


def _options() -> str:
    pages = []
    for name, command in typer.main.get_command(commands).commands.items():
        text = command.get_help(
            typer.Context(command, info_name=f"coinfect {name}", terminal_width=88)
        )
        pages.append(f"\n### coinfect {name}\n\n```text\n{text}\n```\n")
    return "\n## Every option\n" + "".join(pages)


def _with_scripts(page: str) -> str:
    def script(link: re.Match[str]) -> str:
        text = (Path(__file__).parent / link[2]).read_text("utf-8")
        return f"{link[0]}\n\n```python\n{text}```"

    return re.sub(r"^Script: \[(.+)\]\((.+\.py)\)$", script, page, flags=re.M)


def _complete(app: Sphinx, page: str, source: list[str]) -> None:
    text = source[0].replace("```csv", "```text")
    if page == "index":
        text += _contents(text)
    elif page == "reference/python":
        text += _docstrings()
    elif page == "reference/commands":
        text += _options()
    source[0] = _with_scripts(text)


def _mathml(translator: HTML5Translator, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    translator.body.append(
        f'<div style="overflow-x: auto; margin: 1em 0">{formula}</div>' if is_block else formula
    )
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("source-read", _complete)
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
