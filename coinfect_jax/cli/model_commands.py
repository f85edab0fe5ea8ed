"""The commands that take a model."""

import sys
from typing import Annotated, Any

import typer

import coinfect_jax as cj

from ..display import text
from ..language.catalogue import builtin_names, builtin_path
from ..support.document import read_toml
from ..support.files import to_csv
from . import options as o


def models(
    name: Annotated[str | None, typer.Argument(help="Print this built-in's file.")] = None,
    expand: Annotated[
        bool,
        typer.Option("--expand", help="Write NAME, a built-in or a file, as one plain model file."),
    ] = False,
    set_: o.Set = None,
    disease: o.Disease = None,
    out: o.OutFile = None,
) -> None:
    """List the built-in models, or print one's file to copy and edit."""
    if name is not None and (expand or set_ or disease):
        o.emit(o.load_model(name, set_, disease).to_toml(), out)
        return
    if name is not None:
        o.emit(builtin_path(name).read_text("utf-8"), out)
        return
    rows = [(each, read_toml(builtin_path(each))[0]["description"]) for each in builtin_names()]
    o.emit("".join(line[2:] + "\n" for line in text.columns(rows)), out)


def simulate(
    model: o.ModelName,
    until: o.Until,
    every: o.Every = 1.0,
    flows: Annotated[
        bool, typer.Option("--flows", help="Add each flow's total since the row before.")
    ] = False,
    stochastic: Annotated[
        bool, typer.Option("--stochastic", help="Run in whole people, by chance.")
    ] = False,
    runs: Annotated[
        int | None, typer.Option(help="How many stochastic runs. [default: 100]")
    ] = None,
    seed: o.Seed = None,
    step: Annotated[
        float | None, typer.Option(help="The stochastic step. [default: from the rates]")
    ] = None,
    quantiles: Annotated[
        bool,
        typer.Option("--quantiles", help="Print quantiles over the stochastic runs, not each run."),
    ] = False,
    set_: o.Set = None,
    disease: o.Disease = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    solver: o.Solver = "tsit5",
    max_steps: o.MaxSteps = None,
    max_step_size: o.MaxStepSize = None,
    out: o.OutFile = None,
) -> None:
    """Solve a model, and print its compartments over time as CSV."""
    chance: dict[str, Any] = {
        k: v for k, v in dict(runs=runs, seed=seed, step=step).items() if v is not None
    }
    options: dict[str, Any] = dict(
        rtol=rtol, atol=atol, solver=solver, max_steps=max_steps, max_step_size=max_step_size
    )
    if stochastic:
        ensemble = cj.simulate_stochastic(
            o.load_model(model, set_, disease), o.time_grid(until, every), **chance, **options
        )
        table = ensemble.quantiles(flows=flows) if quantiles else ensemble.to_pandas(flows=flows)
        o.emit(to_csv(table.reset_index()), out)
        print(text.describe_ensemble(ensemble), file=sys.stderr)
        return
    if chance or quantiles:
        raise cj.InputError(
            "--runs, --seed, --step and --quantiles go with --stochastic. Add that."
        )
    run = cj.simulate(o.load_model(model, set_, disease), o.time_grid(until, every), **options)
    o.emit(to_csv(run.to_pandas(flows=flows).reset_index()), out)


def sensitivity(
    model: o.ModelName,
    until: o.Until,
    every: o.Every = 1.0,
    elasticity: Annotated[
        bool, typer.Option("--elasticity", help="Give p/y times the derivative.")
    ] = False,
    parameter: Annotated[
        list[str] | None, typer.Option(help="Only this parameter. Repeatable.")
    ] = None,
    rank: Annotated[
        bool,
        typer.Option("--rank", help="Rank the parameters within the model's [parameter_groups]."),
    ] = False,
    at: Annotated[float | None, typer.Option(help="Rank at this time, not over all times.")] = None,
    set_: o.Set = None,
    disease: o.Disease = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    solver: o.Solver = "tsit5",
    max_steps: o.MaxSteps = None,
    max_step_size: o.MaxStepSize = None,
    out: o.OutFile = None,
) -> None:
    """Print the derivative of each compartment by each parameter and initial value, as CSV."""
    if at is not None and not rank:
        raise cj.InputError("--at goes with --rank. Add that, or leave it out.")
    loaded = o.load_model(model, set_, disease)
    result = cj.sensitivities(
        loaded,
        o.time_grid(until, every),
        parameters=parameter,
        elasticity=elasticity,
        rtol=rtol,
        atol=atol,
        solver=solver,
        max_steps=max_steps,
        max_step_size=max_step_size,
    )
    if rank:
        table = cj.rank_parameters(result, None if parameter else loaded.parameter_groups, at=at)
    else:
        table = result.to_series().rename("value").reset_index()
    o.emit(to_csv(table), out)


def sbml(
    model: o.ModelName, set_: o.Set = None, disease: o.Disease = None, out: o.OutFile = None
) -> None:
    """Print a model as SBML level 3."""
    o.emit(cj.to_sbml(o.load_model(model, set_, disease)), out)


COMMANDS = (models, sbml, simulate, sensitivity)
