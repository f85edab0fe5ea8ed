"""`sample`: draws from a study's posterior."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..errors import ComputationError, warn
from ..likelihood.problem import Problem
from ..model.fingerprint import fingerprint
from ..study.options import SampleOptions, read_options
from ..study.study import Study
from ..support.checkpoint import claim, read_arrays, write_arrays
from ..support.files import PathLike
from ..support.progress import Progress
from .bands import read_quantities
from .diagnostics import mixing, verdict
from .fit_result import Fit
from .identifiability import unidentified
from .modes import energy_of, find_modes, mode_notes
from .nuts import STATS, dispersed_starts, run_chains
from .optimise import minimise, whitening
from .posterior import Posterior, stored_name
from .predictive import before, draw_data, hold_out_scores, prior_points, quantiles
from .scores import points_of, replicate, score_many
from .uncertainty import refined_curvature

CHECKPOINT = "unfinished-sample"
_PRIOR_DRAWS = 200
_CHAIN_RTOL = 1e-6
_LAPLACE = (
    "This is the Laplace approximation, a normal distribution round the mode on the log or logit "
    "scale. It is no sample of the posterior: check it with NUTS before you rely on it."
)


def mark_of(study: Study, options: SampleOptions) -> str:
    """Of all that the draws depend on."""
    return fingerprint(
        study.problem, tuple(options._replace(forecast=0.0, bands=())), study.fit_options[:4]
    )


def _for_chains(study: Study) -> Problem:
    """A mode and its curvature need a smoother likelihood than chains do."""
    if study.states_rtol:
        return study.problem
    return study.problem.with_rtol(_CHAIN_RTOL)


def _prepare(
    study: Study, options: SampleOptions, fit: Fit | None, progress: bool
) -> dict[str, np.ndarray]:
    """The mode of the density that the chains see, the curvature there, and their starts."""
    known = fit is not None and fit.study is study and fit.minima
    minima = fit.minima if fit and known else find_modes(study, study.fit_options, progress)
    objective = energy_of(study.problem, 1)
    mode = minimise(objective, minima[0].z, max_iterations=3000, hessian=minima[0].hessian)
    basis = whitening(refined_curvature(objective, mode), 0.05)
    notes = mode_notes(minima) + ["The search for the mode did not converge."] * (
        not mode.converged
    )
    return dispersed_starts(energy_of(_for_chains(study), 1), mode.z, basis, options) | {
        "mode": mode.z,
        "notes": np.array(notes, str),
    }


def laplace_points(study: Study, fit: Fit | None, count: int, seed: int) -> dict[str, np.ndarray]:
    """Draws from the Laplace approximation, without its predictions."""
    found = _prepare(study, SampleOptions(chains=1), fit, False)
    normal = np.random.default_rng(seed).standard_normal((count, study.problem.size))
    return points_of(study.problem, found["mode"] + normal @ found["basis"].T)


def sample(
    study: Study,
    *,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    seed: int | None = None,
    target_accept: float | None = None,
    max_depth: int | None = None,
    method: str | None = None,
    hold_out: Any = None,
    fit: Fit | None = None,
    out: PathLike | None = None,
    restart: bool = False,
    progress: bool = False,
) -> Posterior:
    """Run NUTS from round the best mode. Options left as None come from the study's `[sample]`.

    `method="laplace"` is a quick approximation. `hold_out` keeps back the last stretch of data, and
    scores the predictions of it. A `fit` of this study saves searching for the mode again.

    With `out`, the result is saved in that folder, and a run that was stopped resumes from it with
    the same draws. `restart` discards such a run.
    """
    given = dict(chains=chains, draws=draws, warmup=warmup, seed=seed, target_accept=target_accept)
    more = dict(max_depth=max_depth, method=method, hold_out=hold_out)
    options = read_options(study.sample_options, given | more, study.calendar)
    if not study.problem.size:
        raise study.place.error("there is nothing to sample. Add [estimate].")
    read_quantities(study.model, options.bands, study.place.at("[sample]", "sample", "bands"))
    used = before(study, options.hold_out)
    problem, folder = used.problem, None if out is None else Path(out) / CHECKPOINT
    mark = mark_of(study, options)
    resumed = folder is not None and claim(folder, mark, restart)
    starts = read_arrays(folder / "starts.npz") if folder and resumed else None
    try:
        starts = starts or _prepare(used, options, fit, progress)
    except ComputationError:
        if folder:
            shutil.rmtree(folder)
        raise
    if options.method == "laplace":
        normal = np.random.default_rng(options.seed).standard_normal(
            (options.chains, options.draws or 500, problem.size)
        )
        chain = {"z": starts["mode"] + normal @ starts["basis"].T}
    else:
        if folder:
            write_arrays(folder / "starts.npz", starts)
        task = "Resuming" if resumed else "Sampling"
        with Progress(
            task, options.chains * (options.warmup + (options.draws or 500)), progress
        ) as bar:
            chain = run_chains(_for_chains(used), starts, options, folder, bar)
    posterior = _assemble(study, used, options, chain, starts)
    for note in posterior.warnings:
        warn(note)
    if folder:
        posterior.save(folder.parent)
        shutil.rmtree(folder)
    return posterior


def _dataset(
    study: Study, arrays: dict[str, Any], lead: tuple[int, ...], *, rows: bool
) -> xr.Dataset:
    """Of unknowns, or with `rows`, of series. `lead` is the shape of the chains and draws."""
    if rows:
        axes = {o.name: ("row", np.arange(len(o.start))) for o in study.observations}
    else:
        axes = {
            u.name: ("time" if u.knots else "group", np.array(u.knots or u.groups))
            for u in study.unknowns
        }
    coords = {name: np.arange(size) for name, size in zip(("chain", "draw"), lead, strict=False)}
    variables, first = {}, tuple(coords)
    for (name, (kind, labels)), values in zip(axes.items(), arrays.values(), strict=True):
        own = {f"{stored_name(name)} {kind}": labels} if len(labels) else {}
        variables[stored_name(name)] = (
            (*first, *own),
            np.reshape(values, (*lead, *map(len, own.values()))),
        )
        coords |= own
    return xr.Dataset(variables, coords)


def _summaries(
    study: Study,
    z: np.ndarray,
    points: dict[str, Any],
    prior: dict[str, Any],
    found: dict[str, np.ndarray],
) -> dict[str, dict[str, Any]]:
    problem, summaries = study.problem, {}
    for (u, mine), (_, places) in zip(
        problem.parts(z), problem.parts(np.arange(problem.size)), strict=True
    ):
        draws = points[u.name]
        theirs = np.ma.masked_invalid([u.inverse(value) for value in prior[u.name]])
        numbers = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1), **quantiles(draws)}
        numbers["shift"] = ((mine.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0)).reshape(
            u.shape
        )
        numbers["contraction"] = (1 - mine.var(axis=0) / theirs.var(axis=0)).reshape(u.shape)
        summary = {
            k: {"times": list(u.knots), "values": v.tolist()} if u.knots else v.tolist()
            for k, v in numbers.items()
        }
        summaries[u.name] = summary | {
            k: float((np.max if k == "r_hat" else np.min)(v[places])) for k, v in found.items()
        }
    return summaries


def _assemble(
    study: Study,
    used: Study,
    options: SampleOptions,
    chain: dict[str, np.ndarray],
    starts: dict[str, np.ndarray],
) -> Posterior:
    problem, random = study.problem, np.random.default_rng([options.seed, 4])
    lead, z = chain["z"].shape[:2], chain["z"].reshape(-1, problem.size)
    points, prior = points_of(problem, z), prior_points(study, 5 * _PRIOR_DRAWS, random)
    prediction, likelihoods = score_many(problem, points)
    drawn = replicate(problem, prediction, random)
    few = {key: values[:_PRIOR_DRAWS] for key, values in prior.items()}
    seen = [
        values[:, : len(o.start)] for values, o in zip(likelihoods, used.observations, strict=True)
    ]
    groups = {
        "posterior": _dataset(study, points, lead, rows=False),
        "log_likelihood": _dataset(used, dict(zip(study.data, seen, strict=True)), lead, rows=True),
        "posterior_predictive": _dataset(
            study, dict(zip(study.data, drawn, strict=True)), lead, rows=True
        ),
        "observed_data": _dataset(
            study, {k: series.values for k, series in study.data.items()}, (), rows=True
        ),
        "prior": _dataset(study, few, (1, _PRIOR_DRAWS), rows=False),
        "prior_predictive": _dataset(
            study,
            dict(zip(study.data, draw_data(study, few, random), strict=True)),
            (1, _PRIOR_DRAWS),
            rows=True,
        ),
    }
    groups["posterior"].attrs |= {"method": options.method, "inference_library": "coinfect-jax"}
    if options.method == "laplace":
        found = {key: np.full(problem.size, np.nan) for key in ("ess", "ess_tail", "r_hat")}
        converged, notes, counts = (
            False,
            [_LAPLACE],
            (0, int(np.isnan(np.hstack(seen)).any(axis=1).sum())),
        )
        notes += [f"{counts[1]:,} of its draws could not be solved."] * bool(counts[1])
    else:
        found = mixing(chain["z"])
        converged, notes = verdict(problem.labels, found, chain, options.max_depth)
        kinds = {"diverging": bool, "failed": bool, "n_steps": int}
        stats: dict[str, Any] = {key: chain[key].astype(kinds.get(key, float)) for key in STATS}
        stats["lp"] = -stats.pop("potential")
        groups["sample_stats"] = xr.Dataset(
            {key: (("chain", "draw"), v) for key, v in stats.items()},
            {key: groups["posterior"][key] for key in ("chain", "draw")},
        )
        counts = (int(stats["diverging"].sum()), int(stats["failed"].sum()))
    weak = unidentified(used.problem, starts["mode"])
    notes += starts["notes"].tolist() + [
        entry["note"] for entry in weak if len(entry["parameters"]) > 1
    ]
    scores = hold_out_scores(study, used, drawn, random) if options.hold_out else {}
    stated = options._asdict() | {"draws": lead[1], "fingerprint": mark_of(study, options)}
    summaries = _summaries(study, z, points, prior, found)
    return Posterior(
        options.method, converged, summaries, *counts, weak, scores, stated, notes, groups, study
    )
