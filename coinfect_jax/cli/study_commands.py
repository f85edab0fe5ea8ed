"""The commands that take a study."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import coinfect_jax as cj

from ..display import text
from ..errors import ComputationError, listing, warn
from ..language.catalogue import locate
from ..support.document import Location
from ..support.files import spare_earlier, to_csv, write_text
from ..support.locking import locked, locked_if_given
from . import options as o

if TYPE_CHECKING:
    from ..core.model import Model
    from ..study.study import Study


def _load(
    path: Path,
    data: Path | None,
    texts: list[str] | None,
    carriers: list[str] | None,
    *,
    estimating: bool = True,
) -> "Study":
    values = o.changes(texts)
    study = cj.load_study(path, data=data, set=values, diseases=o.diseases(carriers))
    if estimating and (estimated := [u.name for u in study.unknowns if u.name in values]):
        warn(
            f"--set gives only a starting value for {listing(estimated)}. To fix one, take it out of [estimate]."
        )
    return study


def _load_subject(
    subject: str, data: Path | None, texts: list[str] | None, carriers: list[str] | None
) -> "Study | Model":
    from ..loading import is_study

    if is_study(path := locate(subject)):
        return _load(path, data, texts, carriers)
    return o.load_model(subject, texts, carriers)


def _not_converged(folder: Path) -> ComputationError:
    return ComputationError(f"The search did not converge. Where it stopped is in {folder}.")


Restart = Annotated[bool, typer.Option("--restart", help="Discard an unfinished run in DIR.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Sweep on this Dask cluster.")
]


def fit(
    study: o.StudyPath,
    out: o.OutFolder,
    evaluate: Annotated[
        bool, typer.Option("--evaluate", help="Score the starting values, and fit nothing.")
    ] = False,
    starts: Annotated[
        int | None, typer.Option(help="How many starts to search from. [default: 8; for PEtab 32]")
    ] = None,
    random_starts: Annotated[
        bool, typer.Option("--random-starts", help="Draw every start from the priors.")
    ] = False,
    method: Annotated[
        str | None,
        typer.Option(help="mode, or marginal. [default: mode, unless a walk has a prior]"),
    ] = None,
    seed: o.Seed = None,
    data: o.Data = None,
    set_: o.Set = None,
    disease: o.Disease = None,
) -> None:
    """Find the posterior mode. Writes fit.json and fitted.csv."""
    loaded = _load(study, data, set_, disease, estimating=not evaluate)
    with locked(out):
        result = cj.fit(
            loaded,
            starts=starts,
            seed=seed,
            random_starts=random_starts or None,
            method=method,
            evaluate=evaluate,
            progress=True,
        )
        sound = result.converged or evaluate
        folder = out if sound else spare_earlier(out, "fit.json")
        result.save(folder)
    print(text.describe_fit(result), end="")
    if not sound:
        raise _not_converged(folder)


def profile(
    study: o.StudyPath,
    out: o.OutFolder,
    parameter: Annotated[list[str] | None, typer.Option(help="Only this one. Repeatable.")] = None,
    level: Annotated[float, typer.Option(help="The intervals' level.")] = 0.95,
    figure: o.Figure = None,
    data: o.Data = None,
    set_: o.Set = None,
    disease: o.Disease = None,
) -> None:
    """Fit, then take profile likelihoods. Writes profiles.json and profiles.csv."""
    loaded = _load(study, data, set_, disease)
    with locked(out):
        result = cj.profile(
            cj.fit(loaded, progress=True), parameter or None, level=level, progress=True
        )
        result.save(out)
    o.draw(result.plot, figure)
    print(
        text.blocks((f"Profile likelihood, {level:.0%} intervals", text.table(result.to_pandas()))),
        end="",
    )


def sample(
    study: o.StudyPath,
    out: o.OutFolder,
    chains: Annotated[int | None, typer.Option(help="[default: 4]")] = None,
    draws: Annotated[
        int | None, typer.Option(help="In each chain. [default: 500, or more if needed]")
    ] = None,
    warmup: Annotated[int | None, typer.Option(help="[default: 200]")] = None,
    method: Annotated[
        str | None, typer.Option(help="nuts, or the quick approximations laplace and marginal.")
    ] = None,
    hold_out: Annotated[
        str | None,
        typer.Option(help="Keep back and score the data in this last span, or from this date."),
    ] = None,
    forecast: Annotated[
        str | None,
        typer.Option(help="Write forecast.csv, for this span past the end, or to this date."),
    ] = None,
    band: Annotated[
        list[str] | None,
        typer.Option(help="Write bands.csv, of this expression, r0 or rt. Repeatable."),
    ] = None,
    seed: o.Seed = None,
    restart: Restart = False,
    data: o.Data = None,
    set_: o.Set = None,
    disease: o.Disease = None,
) -> None:
    """Draw from the posterior. Writes posterior.nc and posterior.json; a stopped run resumes."""
    from ..inference.bands import read_quantities
    from ..study.options import read_options

    loaded = _load(study, data, set_, disease)
    extras = read_options(
        loaded.sample_options, dict(forecast=forecast, bands=band or None), loaded.calendar
    )
    read_quantities(loaded.model, extras.bands, Location("bands"))
    with locked(out):
        result = cj.sample(
            loaded, chains=chains, draws=draws, warmup=warmup, method=method, hold_out=hold_out,
            seed=seed, out=out, restart=restart, progress=True,
        )  # fmt: skip
        if extras.forecast:
            write_text(out / "forecast.csv", to_csv(result.forecast(extras.forecast)))
        if extras.bands:
            write_text(out / "bands.csv", to_csv(result.bands(*extras.bands)))
    print(text.describe_posterior(result), end="")


def backtest(
    study: o.StudyPath,
    out: o.OutFolder,
    origins: Annotated[int | None, typer.Option(help="How many refits. [default: 12]")] = None,
    horizon: Annotated[
        str | None,
        typer.Option(metavar="SPAN", help="How far ahead to forecast, in the model's unit."),
    ] = None,
    draws: Annotated[int | None, typer.Option(help="For each forecast. [default: 2000]")] = None,
    seed: o.Seed = None,
    figure: o.Figure = None,
    restart: Restart = False,
    data: o.Data = None,
    set_: o.Set = None,
    disease: o.Disease = None,
) -> None:
    """Score forecasts from past origins. Writes backtest.json and forecasts.csv; a stopped run resumes."""
    loaded = _load(study, data, set_, disease)
    result = cj.backtest(
        loaded, origins=origins, horizon=horizon, draws=draws, seed=seed, out=out,
        restart=restart, progress=True,
    )  # fmt: skip
    o.draw(result.plot, figure)
    print(result)


def compare(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="Results of `coinfect sample`.")
    ],
    out: o.OutFile = None,
) -> None:
    """Rank studies of the same data by PSIS-LOO, as CSV."""
    o.emit(to_csv(cj.compare(folders)), out)


def sweep(
    study: o.StudyPath,
    out: o.OutFolder,
    runs: Annotated[int | None, typer.Option(help="In place of the study's.")] = None,
    seed: o.Seed = None,
    scheduler: Scheduler = None,
    restart: Restart = False,
    data: o.Data = None,
    set_: o.Set = None,
    disease: o.Disease = None,
) -> None:
    """Run the design and the scenarios. Writes sweep.zarr and sweep.json; a stopped sweep resumes."""
    loaded = _load(study, data, set_, disease)
    result = cj.sweep_study(
        loaded, out, runs=runs, seed=seed, scheduler=scheduler, restart=restart, progress=True
    )
    print(text.describe_sweep(result), end="")


def control(
    study: o.StudyPath,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder for the results.")
    ] = None,
    latex: Annotated[
        bool,
        typer.Option("--latex", help="Print the Hamiltonian, adjoints and controls as LaTeX."),
    ] = False,
    data: o.Data = None,
    set_: o.Set = None,
    disease: o.Disease = None,
) -> None:
    """Find the optimal plan, and compare strategies. Writes control.json and controls.csv."""
    if out is None and not latex:
        raise cj.InputError("Give --out DIR for the plan, --latex for its equations, or both.")
    loaded = _load(study, data, set_, disease)
    if latex and out is not None and out.suffix == ".tex":
        o.emit(cj.optimality_system(loaded).to_latex(), out)
        return
    with locked_if_given(out):
        if latex:
            print(cj.optimality_system(loaded).to_latex(), end="")
        if out is None:
            return
        folder = spare_earlier(out, "control.json")
        plan = cj.control(loaded, out=out, progress=True)
    print(text.describe_plan(plan), end="", file=sys.stderr if latex else sys.stdout)
    if not plan.converged:
        raise ComputationError(
            f"The plan is {plan.status}. Where the search stopped is in {folder}."
        )


def run(
    subject: Annotated[str, typer.Argument(metavar="STUDY", help="A study file, or a model.")],
    out: o.OutFolder,
    until: Annotated[
        float | None, typer.Option(help="For a model, the last time in the report.")
    ] = None,
    scheduler: Scheduler = None,
    restart: Restart = False,
    data: o.Data = None,
    set_: o.Set = None,
    disease: o.Disease = None,
) -> None:
    """Do all that a study asks for, and write report.html. Given a model, report on that."""
    print(f"Reading {subject}", file=sys.stderr, flush=True)
    loaded = _load_subject(subject, data, set_, disease)
    results = cj.run(loaded, out, until=until, scheduler=scheduler, restart=restart, progress=True)
    if results.fit:
        print(text.describe_fit(results.fit))
    print(
        text.blocks(
            ("Findings", text.bullets(results.findings)), ("Report", [f"  {results.report}"])
        ),
        end="",
    )
    if not results.converged:
        raise ComputationError(
            f"The fit or the plan is not sound: see the warnings. The results are in {results.report.parent}."
        )


def explore(
    subject: Annotated[str, typer.Argument(metavar="MODEL", help="A model, or a study file.")],
    port: Annotated[
        int, typer.Option(help="On 127.0.0.1. [default: any that is free]", show_default=False)
    ] = 0,
    browser: Annotated[bool, typer.Option(help="Open the page.")] = True,
    until: Annotated[float | None, typer.Option(help="For a model, the last time.")] = None,
    fit: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Start at the estimates of the fit in DIR.")
    ] = None,
    data: o.Data = None,
    set_: o.Set = None,
    disease: o.Disease = None,
) -> None:
    """Open a local page with a slider for each parameter. It follows the file as you edit it."""
    from ..explorer.start import serve

    serve(
        lambda: _load_subject(subject, data, set_, disease),
        locate(subject),
        until=until,
        fit=fit,
        port=port,
        browser=browser,
    )
    os._exit(0)  # without waiting for code that is still compiling


COMMANDS = (fit, profile, sample, backtest, compare, sweep, control, run, explore)
