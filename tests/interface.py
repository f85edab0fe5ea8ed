"""The public interface, as plain data. `python tests/interface.py` prints it, to pin a release."""

import dataclasses
import inspect
import json

import typer

import coinfect_jax as cj
from coinfect_jax.cli.main import app

OPERATORS = ("__getitem__", "__len__", "_repr_html_")


def arguments(function):
    """Each argument's name, how it may be passed, and its default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_") and p.name != "self"
    ]


def members(kind):
    """The arguments of each public method, and None for each other attribute."""
    names = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    names += [name for base in kind.__mro__ if "coinfect" in base.__module__ for name in vars(base)]
    return {
        name: arguments(member) if inspect.isfunction(member) else None
        for name in sorted(names)
        if name in OPERATORS or not name.startswith("_")
        for member in [getattr(kind, name, None)]
    }


def describe():
    public = {name: getattr(cj, name) for name in cj.__all__}
    classes = {name: value for name, value in public.items() if inspect.isclass(value)}
    # Users make these two themselves. The other classes are results.
    called = {*public} - {*classes} | {"Schedule", "Report"}
    return {
        "functions": {name: arguments(public[name]) for name in sorted(called)},
        "classes": {name: members(kind) for name, kind in classes.items()},
        "errors": {
            name: [base.__name__ for base in kind.__mro__]
            for name, kind in classes.items()
            if issubclass(kind, Exception)
        },
        "commands": {
            name: [flag for option in command.params for flag in option.opts]
            for name, command in typer.main.get_command(app).commands.items()
        },
    }


if __name__ == "__main__":
    print(json.dumps(describe(), indent=1))
