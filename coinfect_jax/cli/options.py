"""Options that several commands share, and turning them into the library's arguments."""

import math
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError, quote
from ..support.document import Location
from ..support.files import write_text

if TYPE_CHECKING:
    import matplotlib.figure
    import numpy as np

    from ..core.model import Model


ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A built-in's name, a model file or an SBML file.")
]
StudyPath = Annotated[
    Path, typer.Argument(metavar="STUDY", help="A study file, or a PEtab YAML file.")
]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="NAME=VALUE", help="Change a parameter or initial value. Repeatable."
    ),
]
Disease = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=A,B", help="The compartments or species that carry a disease. Repeatable."
    ),
]
Until = Annotated[float, typer.Option(help="The last time, in the model's unit.")]
Every = Annotated[float, typer.Option(help="The spacing of the saved times.")]
At = Annotated[float, typer.Option(help="The time at which schedules are held.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
OutFile = Annotated[
    Path | None, typer.Option("--out", help="Write to this file, not to standard output.")
]
OutFolder = Annotated[
    Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")
]
Data = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Look for the data files in this folder.")
]
Seed = Annotated[int | None, typer.Option(help="The seed of the random numbers.")]
Rtol = Annotated[float | None, typer.Option(help="Relative tolerance. [default: 1e-8]")]
Atol = Annotated[
    float | None,
    typer.Option(help="Absolute tolerance. Without one, a disease is followed however small."),
]
Solver = Annotated[str, typer.Option(help="tsit5, or for stiff models the implicit kvaerno5.")]
MaxSteps = Annotated[int | None, typer.Option(help="The solver's step limit. [default: 65536]")]
MaxStepSize = Annotated[
    float | None, typer.Option(help="The longest step that the solver may take.")
]


Parameter = Annotated[str, typer.Option(help="The parameter to vary.")]
From = Annotated[
    float | None, typer.Option("--from", help="Its lowest value. [default: from its range]")
]
To = Annotated[
    float | None, typer.Option("--to", help="Its highest value. [default: from its range]")
]


def _figure_path(path: Path | None) -> Path | None:
    if path is None:
        return None
    from ..display.printing import check_figure_path

    return check_figure_path(path)


Figure = Annotated[
    Path | None, typer.Option(callback=_figure_path, help="Also draw it, as .svg, .pdf or .png.")
]


def draw(plot: Callable[[], "matplotlib.figure.Figure"], path: Path | None) -> None:
    if path is not None:
        from ..display.printing import save_figure

        save_figure(plot(), path)


def pairs(option: str, texts: list[str] | None) -> list[tuple[str, str]]:
    for text in texts or ():
        if "=" not in text:
            raise InputError(f"{option}: expected NAME=VALUE, got {quote(text)}.")
    return [(name.strip(), value.strip()) for name, value in (t.split("=", 1) for t in texts or ())]


def changes(texts: list[str] | None) -> dict[str, object]:
    """A value is a number, arithmetic, or a list or schedule as in a model file."""
    values: dict[str, object] = {}
    for name, text in pairs("--set", texts):
        try:
            if text.startswith(("[", "{")):  # a list by group or a schedule, written as in a file
                values[name] = tomllib.loads(f"x = {text}")["x"]
            else:
                values[name] = text
        except (ValueError, RecursionError):
            raise InputError(
                f"--set {name}: cannot read {quote(text)}. Write a list as [1, 2], and a schedule "
                "as {times = [0, 30], values = [0.5, 0.1]}."
            ) from None
    return values


def diseases(texts: list[str] | None) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name, members in pairs("--disease", texts):
        found.setdefault(name, []).extend(members.split(","))
    return found


def load_model(name: str, texts: list[str] | None, carriers: list[str] | None) -> "Model":
    from ..language.changes import changed
    from ..loading import read_model

    values, model = changes(texts), read_model(name, diseases(carriers))
    return changed(model, values, Location("--set")) if values else model


def time_grid(until: float, every: float) -> "np.ndarray":
    """0, `every`, twice that and so on, and `until` itself."""
    import numpy as np

    from ..solve.settings import check_size

    until, every = Location("--until").positive(until), Location("--every").positive(every)
    check_size(until / every, 1)
    count = max(1, math.ceil(until / every - 1e-9))
    return np.array([*(float(f"{i * every:.14g}") for i in range(count)), until])


def emit(text: str, out: Path | None) -> None:
    if out is None:
        sys.stdout.write(text)
    else:
        write_text(out, text)
