"""`run`: all that a study asks for, and the report on it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.reproduction.by_disease import rt
from ..analysis.summary import Analysis, analyse
from ..analysis.symbolic.closed_form import closed_forms
from ..errors import CoinfectError, noting_warnings, warn
from ..inference.fit_result import Fit
from ..inference.fitting import fit
from ..inference.posterior import Posterior
from ..inference.profiles import Profiles, profile
from ..inference.sampling import sample
from ..loading import build_study
from ..model.model import Model
from ..optimal_control.plan import Plan
from ..solve.run import run_model
from ..solve.sensitivity import derivatives_of
from ..study.study import Study
from ..support import runtime
from ..support.files import PathLike, check_writable, spare_earlier, staged, to_csv
from ..sweeps.result import Sweep
from ..workflow.planning import control
from ..workflow.sweeping import sweep_study
from .fit_sections import add_fit, add_identifiability
from .model_sections import add_model, add_run, add_sensitivities
from .page import Page
from .plan_sections import add_plan
from .posterior_sections import add_posterior
from .provenance import add_provenance
from .sweep_sections import add_scenarios, add_sweep
from .threshold_sections import add_equilibria, add_r0

DEFAULT_SPAN = {"day": 365, "week": 104, "month": 60, "year": 20}
_MOST_PROFILES = 12
_MOST_STATES = 600  # for equilibria and Rt, whose cost grows with the cube


@dataclass(frozen=True, eq=False)
class Results:
    """What `run` produced. A part that the study does not ask for is None."""

    report: Path
    findings: list[str]
    warnings: list[str]
    converged: bool  # whether the fit and the plan did
    fit: Fit | None = None
    analysis: Analysis | None = None
    posterior: Posterior | None = None
    profiles: Profiles | None = None
    sweep: Sweep | None = None
    plan: Plan | None = None

    def __repr__(self) -> str:
        return "\n".join(
            [
                *self.findings,
                *(f"Warning: {note}" for note in self.warnings),
                f"Report: {self.report}",
            ]
        )


def _optional(task: tuple[str, Callable[[], Any]]) -> Any:
    """A part whose failure the report states, and goes on without."""
    name, work = task
    try:
        return work()
    except CoinfectError as error:
        if name == "sweep":  # the study asked for it
            raise
        warn(f"The report has no {name}. {error}")
        return None


def _as_study(subject: Study | Model, until: float | None) -> Study:
    if isinstance(subject, Model):
        return build_study(
            model=subject, until=DEFAULT_SPAN[subject.time_unit] if until is None else until
        )
    if until is not None:
        raise subject.place.error(
            "a study states its own span. Change it there, and leave out until."
        )
    return subject


def _tasks(study: Study, found: Results, asked: dict[str, Any]) -> dict[str, Callable[[], Any]]:
    """What the report adds to the results, by name. They run side by side."""
    model, posterior = found.fit.model if found.fit else study.model, found.posterior
    times, settings, scheduled = (
        np.linspace(0, study.until, 366),
        study.settings,
        model.scheduled,
    )
    varied = [name for name in model.parameters if name not in scheduled]
    varied += [f"{name}.values" for name in scheduled if not model.values[name].links]
    trajectory = run_model(model, times, settings)
    tasks: dict[str, Callable[[], Any]] = {"run": lambda: trajectory}
    if model.diseases and trajectory.states[0].size <= _MOST_STATES:
        tasks |= {"R0": lambda: analyse(model), "Rt": lambda: rt(trajectory)}
    elif model.diseases:
        warn(
            f"The report has no R0 or equilibria, since the model has over {_MOST_STATES} "
            f"states. Run `coinfect analyse`."
        )
    if varied:
        tasks["sensitivities"] = lambda: derivatives_of(model, times[::3], settings, varied)
    if "R0" in tasks and not study.data and len(model.diagram.infected) <= 10:
        tasks["closed form"] = lambda: closed_forms(model, time_limit=10)
    if posterior:
        options = study.sample_options
        ahead = np.linspace(0, study.until + options.forecast, 121)
        tasks["bands"] = lambda: posterior.bands(*options.bands, times=ahead)
        if options.forecast:
            tasks["forecast"] = lambda: posterior.forecast(options.forecast)
    return asked | tasks


def _write(page: Page, study: Study, found: Results, parts: dict[str, Any]) -> None:
    model = parts["run"].model
    add_model(page, model)
    if found.analysis:
        add_r0(page, found.analysis, parts.get("closed form"))
        add_equilibria(page, found.analysis)
    add_run(page, parts["run"], study.calendar, parts.get("Rt"))
    if parts.get("sensitivities") is not None:
        add_sensitivities(page, model, parts["sensitivities"], study.calendar)
    about_model, page.findings[:] = list(page.findings), []
    seeds = {}
    if found.fit:
        add_fit(page, found.fit)
    if found.fit and found.fit.starts:
        add_identifiability(page, found.fit, found.profiles)
        seeds["fit"] = found.fit.seed
    if found.posterior:
        add_posterior(page, found.posterior, parts["bands"], parts.get("forecast"))
        seeds["sample"] = found.posterior.options["seed"]
    if found.sweep:
        if found.sweep.scenarios:
            add_scenarios(page, study, found.sweep)
        if study.sweep or not found.sweep.scenarios:
            add_sweep(page, study, found.sweep)
        seeds["sweep"] = found.sweep.seed
    if found.plan:
        add_plan(page, found.plan)
        seeds |= {"plan's draws": study.known_control.seed} if found.plan.draws else {}
    page.findings += about_model
    add_provenance(page, study, seeds)


def run(
    subject: Study | Model,
    out: PathLike,
    *,
    until: float | None = None,
    scheduler: Any = None,
    restart: bool = False,
    progress: bool = False,
) -> Results:
    """Write all that a study's sections ask for, and `report.html`, into the folder `out`.

    Given a model, the report is on that model, from t = 0 to `until`. `scheduler` and `restart`
    are those of `sweep_study` and `sample`.
    """
    study = _as_study(subject, until)
    page = Page(
        study.name, study.description or study.model.description, warnings=list(study.warnings)
    )
    if simulated := [name for name, series in study.data.items() if series.simulated]:
        page.title += " (simulated data)"
        page.warnings.append(
            f"These series are simulated, and describe no real population: {', '.join(simulated)}."
        )
    check_writable(out)
    with noting_warnings(page.warnings):
        fitted = fit(study, evaluate=not study.unknowns, progress=progress) if study.data else None
        sound = fitted is None or fitted.converged or not fitted.starts
        found = Results(Path(out), page.findings, page.warnings, sound, fitted)
        if not sound:
            warn("Nothing is sampled, swept or planned, since the fit did not converge.")
        elif study.asks_to_sample:
            found = replace(
                found,
                posterior=sample(study, fit=fitted, out=out, restart=restart, progress=progress),
            )
        known: dict[str, Any] = dict(fit=fitted, posterior=found.posterior, progress=progress)
        asked: dict[str, Callable[[], Any]] = {}
        if sound and (study.sweep or study.scenarios or (study.outcomes and not study.control)):
            asked["sweep"] = lambda: sweep_study(
                study, out, **known, scheduler=scheduler, restart=restart
            )
        if sound and study.control:
            found = replace(found, plan=control(study, **known))
        singles = [u.name for u in study.unknowns if not u.shape]
        if (
            fitted
            and sound
            and singles
            and (
                study.fit_options.profile
                or (found.posterior and study.problem.size <= _MOST_PROFILES)
            )
        ):
            asked["profiles"] = lambda: profile(fitted, singles)
        tasks = _tasks(study, found, asked)
        parts = dict(zip(tasks, runtime.in_threads(_optional, tasks.items()), strict=True))
        found = replace(
            found,
            analysis=parts.get("R0"),
            profiles=parts.get("profiles"),
            sweep=parts.get("sweep"),
        )
        _write(page, study, found, parts)
    folder = Path(out) if sound else spare_earlier(out, "fit.json")
    if found.plan and not found.plan.converged:
        folder, sound = spare_earlier(out, "control.json"), False
    with staged(folder) as scratch:
        for result in (found.fit, found.profiles, found.plan):
            if result:
                result.save(scratch)
        for name in ("bands", "forecast"):
            if parts.get(name) is not None:
                (scratch / f"{name}.csv").write_text(to_csv(parts[name]), encoding="utf-8")
        page.write(scratch)
    return replace(found, report=folder / "report.html", converged=sound)
