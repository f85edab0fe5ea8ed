"""The commands on thresholds: R0, equilibria and bifurcations."""

import sys
from typing import Annotated

import typer

import coinfect_jax as cj

from ..display import threshold_text as text
from ..errors import InputError
from ..support.document import Location
from ..support.files import to_csv, to_json
from . import options as o


def analyse(
    model: o.ModelName,
    json: o.Json = False,
    check_r0: Annotated[
        str | None,
        typer.Option("--check-r0", metavar="FORMULA", help="Test your own formula for R0."),
    ] = None,
    latex: Annotated[
        bool,
        typer.Option("--latex", help="Print the equations and closed forms as a LaTeX document."),
    ] = False,
    time_limit: Annotated[float, typer.Option(help="Seconds for the algebra of --latex.")] = 20.0,
    global_: Annotated[
        bool, typer.Option("--global", help="Add where many initial states lead.")
    ] = False,
    figure: o.Figure = None,
    at: o.At = 0.0,
    set_: o.Set = None,
    disease: o.Disease = None,
    out: o.OutFile = None,
) -> None:
    """Print R0, its elasticities, invasion numbers, and the equilibria with their stability."""
    if latex and (json or global_ or figure or check_r0 is not None):
        raise InputError("--latex prints a document of its own. Run the other options separately.")
    loaded = o.load_model(model, set_, disease)
    if latex:
        o.emit(cj.to_latex(loaded, at=at, time_limit=time_limit), out)
        return
    check = None if check_r0 is None else cj.check_r0(loaded, check_r0, at=at)
    if check and not (json or global_ or figure):
        o.emit(text.describe_check(check), out)
        return
    analysis = cj.analyse(loaded, at=at, progress=True)
    result, words = analysis.to_dict(), [text.describe_analysis(analysis)]
    if check:
        result["check_r0"] = check.to_dict()
        words.append(text.describe_check(check))
    if global_:
        behaviour = cj.global_behaviour(loaded, at=at)
        result["global"] = behaviour.to_dict()
        words.append(text.describe_behaviour(behaviour))
    o.draw(behaviour.plot if global_ else analysis.plot, figure)
    o.emit(to_json(result) if json else "\n".join(words), out)


def rt(
    model: o.ModelName,
    until: o.Until,
    every: o.Every = 1.0,
    figure: o.Figure = None,
    set_: o.Set = None,
    disease: o.Disease = None,
    solver: o.Solver = "tsit5",
    out: o.OutFile = None,
) -> None:
    """Print each disease's effective reproduction number along a run, as CSV."""
    import pandas as pd

    from ..display.threshold_figures import plot_rt

    loaded, times = o.load_model(model, set_, disease), o.time_grid(until, every)
    numbers = cj.rt(cj.simulate(loaded, times, solver=solver))
    o.draw(lambda: plot_rt(times, numbers, loaded.time_unit), figure)
    o.emit(to_csv(pd.DataFrame({"time": times, **numbers})), out)


def critical(
    model: o.ModelName,
    parameter: o.Parameter,
    from_: o.From = None,
    to: o.To = None,
    json: o.Json = False,
    at: o.At = 0.0,
    set_: o.Set = None,
    disease: o.Disease = None,
    out: o.OutFile = None,
) -> None:
    """Print the values of a parameter at which R0 is 1."""
    from ..analysis.reproduction.scans import span_of
    from ..analysis.reproduction.threshold import held_at

    loaded = o.load_model(model, set_, disease)
    values = cj.critical_values(loaded, parameter, from_, to, at=at)
    low, high = span_of(loaded, loaded.own_name(parameter), from_, to)
    r0 = f"R0{held_at(loaded, at)}"
    answer = "".join(f"{r0} is 1 at {parameter} = {value:.10g}.\n" for value in values)
    answer = (
        answer or f"There is no value of {parameter} from {low:g} to {high:g} at which {r0} is 1.\n"
    )
    result = {"parameter": parameter, "from": low, "to": high, "values": values}
    o.emit(to_json(result) if json else answer, out)


def r0_grid(
    model: o.ModelName,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="NAME[=LOW:HIGH]", help="An axis, by default over its range. Give two."
        ),
    ],
    points: Annotated[int, typer.Option(help="How many values on each axis.")] = 100,
    figure: o.Figure = None,
    at: o.At = 0.0,
    set_: o.Set = None,
    disease: o.Disease = None,
    out: o.OutFile = None,
) -> None:
    """Print R0 over a grid of two parameters, as CSV. The figure has the contour R0 = 1."""
    import numpy as np

    from ..analysis.reproduction.scans import span_of
    from ..analysis.reproduction.threshold import held_at
    from ..language.changes import settable
    from ..language.values import read_range

    loaded, place = o.load_model(model, set_, disease), Location("--vary")
    axes = {}
    for given, _, ends in (entry.partition("=") for entry in vary):
        name = settable(loaded, given.strip(), place)
        if not ends and name not in loaded.ranges:
            raise place.key(name).error(f"it has no range in the model. Write {name}=LOW:HIGH.")
        span = (
            read_range(ends.split(":"), place.key(name))
            if ends
            else span_of(loaded, name, None, None)
        )
        axes[name] = np.linspace(*span, Location("--points").count(points, 2, 2000))
    if len(axes) != 2:
        raise place.error("name two parameters, as in --vary beta=0.1:0.5 --vary gamma.")
    grid = cj.r0_grid(loaded, axes, at=at)
    if held := held_at(loaded, at):
        print(f"The model depends on time. This is R0{held}.", file=sys.stderr)
    o.draw(lambda: cj.plot_contours(grid), figure)
    o.emit(to_csv(grid.to_dataframe().reset_index()), out)


def bifurcation(
    model: o.ModelName,
    parameter: o.Parameter,
    from_: o.From = None,
    to: o.To = None,
    json: o.Json = False,
    figure: o.Figure = None,
    against: Annotated[
        str, typer.Option(help="The figure's horizontal axis: parameter or r0.")
    ] = "parameter",
    compartment: Annotated[
        list[str] | None, typer.Option(help="Draw this, not each disease's carriers. Repeatable.")
    ] = None,
    at: o.At = 0.0,
    set_: o.Set = None,
    disease: o.Disease = None,
    out: o.OutFile = None,
) -> None:
    """Follow every branch of equilibria over a range of one parameter."""
    from ..analysis.equilibria.branches import check_compartments

    loaded = o.load_model(model, set_, disease)
    against = Location("--against").choice(against, ("parameter", "r0"))
    check_compartments(loaded, compartment or ())
    if figure is None and (compartment or against != "parameter"):
        raise InputError("--against and --compartment go with --figure. Add that.")
    result = cj.bifurcation(loaded, parameter, from_, to, at=at, progress=True)
    o.draw(lambda: result.plot(compartment or (), against=against), figure)
    o.emit(to_json(result.to_dict()) if json else text.describe_bifurcation(result), out)


def phase(
    model: o.ModelName,
    x: Annotated[str, typer.Argument(help="A compartment or expression, drawn across.")],
    y: Annotated[str, typer.Argument(help="Another, drawn upwards.")],
    until: o.Until,
    starts: Annotated[int, typer.Option(help="How many runs, the model's own among them.")] = 12,
    figure: o.Figure = None,
    set_: o.Set = None,
    disease: o.Disease = None,
    out: o.OutFile = None,
) -> None:
    """Print the runs of a phase portrait as CSV. The figure marks the equilibria."""
    portrait = cj.phase_portrait(o.load_model(model, set_, disease), x, y, until, starts=starts)
    o.draw(portrait.plot, figure)
    o.emit(to_csv(portrait.to_pandas()), out)


def prove(
    model: o.ModelName,
    json: o.Json = False,
    latex: Annotated[
        bool, typer.Option("--latex", help="Print the arguments as a LaTeX document.")
    ] = False,
    set_: o.Set = None,
    disease: o.Disease = None,
    out: o.OutFile = None,
) -> None:
    """Prove positivity, an invariant region and global stability, or say why not."""
    if json and latex:
        raise InputError("--json and --latex each print the whole result. Choose one.")
    proofs = cj.prove(o.load_model(model, set_, disease))
    if json:
        o.emit(to_json(proofs.to_dict()), out)
    elif latex:
        o.emit(proofs.to_latex(), out)
    else:
        o.emit(str(proofs), out)


COMMANDS = (analyse, prove, rt, critical, r0_grid, bifurcation, phase)
