"""The report's last section: what is needed to repeat it."""

import hashlib
import importlib.metadata
import platform
from pathlib import Path

import pandas as pd

from .. import __version__
from ..study.study import Study
from ..workflow.tasks import Tasks
from .page import Page


def _seeds(study: Study, tasks: Tasks) -> dict[str, int]:
    seeds = {}
    if tasks.fit and tasks.fit.starts:
        seeds["fit"] = tasks.fit.seed
    if tasks.posterior:
        seeds["sample"] = tasks.posterior.options["seed"]
    if tasks.backtest:
        seeds["backtest"] = tasks.backtest.options.seed
    if sweep := tasks.sweep.result():
        seeds["sweep"] = sweep.seed
    if tasks.plan and tasks.plan.draws:
        seeds["plan's draws"] = study.known_control.seed
    return seeds


def add_provenance(page: Page, study: Study, tasks: Tasks) -> None:
    section = page.section("To repeat this")
    places = {"study": study.place, "model": study.model.about.place}
    paths = {kind: Path(place.source) for kind, place in places.items() if place.text}
    paths |= {
        kind: Path(place.source)
        for kind, place in places.items()
        if not place.text and Path(place.source).suffix
    }
    for observation in study.observations:
        if observation.path:
            kind = "simulated data" if observation.series.simulated else "data"
            paths[f"{kind}: {observation.name}"] = observation.path
    files = [
        (kind, path.name, hashlib.sha256(path.read_bytes()).hexdigest()[:16])
        for kind, path in paths.items()
        if path.is_file()
    ]
    if files:
        section.table(pd.DataFrame(files, columns=["input", "file", "SHA-256 begins"]))
    if changes := study.changes:
        section.text("Values set: " + "; ".join(f"{k} = {v}" for k, v in changes.items()) + ".")
    versions = {"coinfect-jax": __version__, "Python": platform.python_version()}
    versions |= {
        name: importlib.metadata.version(name) for name in ("jax", "diffrax", "optax", "numpyro")
    }
    settings = study.settings
    solver = str(settings.method.solver).replace(
        "auto", "tsit5, and in large sweeps Taylor's method where it applies"
    )
    section.text(
        f"Solver: {solver}, rtol {settings.rtol:g}, until t = {study.until:g}."
        + "".join(f" Seed of the {task}: {seed}." for task, seed in _seeds(study, tasks).items()),
        "Versions: " + ", ".join(f"{name} {version}" for name, version in versions.items()) + ".",
    )
    for kind, place in places.items():
        if place.text:
            section.blocks.append(
                {"kind": "source", "label": f"The {kind} file", "text": place.text}
            )
