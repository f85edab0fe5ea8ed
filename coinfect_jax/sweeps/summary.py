"""What a finished sweep says: each outcome's spread, what scenarios avert, and the indices."""

from typing import Any

import numpy as np
import xarray as xr

from ..errors import ComputationError, listing, quote
from ..solve.settings import OK
from ..study.measuring import needs_solve
from ..study.outcomes import R0_NAME, avertable
from ..study.scenarios import BASELINE
from .indices import RankCorrelations, fewest_runs, rank_correlations, sobol_indices
from .job import Job
from .result import Comparison, PrccOverTime, SobolIndices, Sweep, baseline
from .store import Store

_RUNS_OVER_TIME = 20_000  # a PRCC is found at every time, and these give it to about 0.01


def spread(values: np.ndarray) -> dict[str, float]:
    """The mean, the median and the central 95% of the values that are numbers."""
    values = values[np.isfinite(values)]
    if not len(values):
        return dict.fromkeys(("mean", "low", "median", "high"), np.nan)
    low, median, high = np.quantile(values, [0.025, 0.5, 0.975]).tolist()
    return {"mean": float(values.mean()), "low": low, "median": median, "high": high}


def _independent(job: Job, values: np.ndarray) -> np.ndarray:
    """NaN in place of the runs of a Sobol design that repeat other runs' parameters."""
    if job.design.section.design != "sobol":
        return values
    # Each base point has two independent runs, and then a mixture of those for each parameter.
    runs_of_a_point = 2 + len(job.design.section.vary)
    is_independent = np.arange(values.shape[-1]) % runs_of_a_point < 2
    return np.where(is_independent, values, np.nan)


def _scenarios(job: Job, data: xr.Dataset) -> dict[str, dict[str, Comparison]]:
    found: dict[str, dict[str, Comparison]] = {name: {} for name in job.scenarios}
    if not job.scenarios:
        return found
    for outcome in job.outcomes:
        usual = baseline(data, outcome).values
        for i, name in enumerate(job.scenarios, 1):
            values = _independent(job, data[outcome][i].values)
            found[name][outcome] = {"value": spread(values), "averted": spread(usual - values)}
    return found


def _prcc_note(job: Job, outcome: str, found: RankCorrelations) -> str | None:
    names = np.array(job.design.inputs)
    if found.runs < fewest_runs(job.design):
        return (
            f"{quote(outcome)} has no PRCC, since {found.runs} runs are too few for "
            f"{len(names)} parameters."
        )
    if np.isnan(found.explained):
        return f"{quote(outcome)} is the same in every run, so it has no sensitivity indices."
    if found.turning.any() and not job.design.draws:
        return (
            f"{quote(outcome)} is not monotone in {listing(names[found.turning])}, so its PRCC "
            "can hide a strong effect. Use Sobol indices."
        )
    if found.explained < 0.5 and not job.design.draws:
        return (
            f"Ranks explain only {found.explained:.0%} of {quote(outcome)}, which may not be "
            "monotone. Its PRCC can hide a strong effect: use Sobol indices."
        )
    return None


def _correlations(job: Job, data: xr.Dataset, notes: list[str]) -> dict[str, RankCorrelations]:
    names = job.design.inputs
    if not names:
        return {}
    results = rank_correlations(
        job.design, [_independent(job, baseline(data, name).values) for name in job.outcomes]
    )
    if (most := max(result.runs for result in results)) < fewest_runs(job.design):
        notes.append(
            f"There is no PRCC, since {most} runs are too few for {len(names)} parameters."
        )
        return {}
    found = dict(zip(job.outcomes, results, strict=True))
    for outcome, result in found.items():
        if note := _prcc_note(job, outcome, result):
            notes.append(note)
    return found


def _over_time(job: Job, store: Store, data: xr.Dataset) -> dict[str, PrccOverTime]:
    found: dict[str, PrccOverTime] = {}
    # A grid's runs are in order, so its first runs are no fair sample.
    count = job.runs if job.design.section.design == "grid" else _RUNS_OVER_TIME
    for text, name in store.kept.items():
        curves = _independent(job, baseline(data, name)[:count].values.T)
        results = rank_correlations(job.design, list(curves))
        if max(result.runs for result in results) >= fewest_runs(job.design):
            over_time = np.array([result.prcc for result in results])
            found[text] = {
                "times": job.times.tolist(),
                "prcc": dict(zip(job.design.inputs, over_time.T.tolist(), strict=True)),
            }
    return found


def _sobol(job: Job, data: xr.Dataset, notes: list[str]) -> dict[str, SobolIndices]:
    if job.design.section.design != "sobol" or job.design.section.runs < 2:
        return {}
    found = {}
    for name in job.outcomes:
        values = baseline(data, name).values.reshape(job.design.section.runs, -1)
        found[name] = sobol_indices(values, job.design.inputs)
        if gaps := int(np.isnan(values).any(axis=1).sum()):
            notes.append(
                f"The Sobol indices of {quote(name)} leave out up to {gaps:,} of {len(values):,} "
                "base points, where it is NaN in a run. That may bias them."
            )
    return found


def _of(job: Job, scenario: str) -> str:
    return f" of {quote(scenario)}" if job.scenarios else ""


def _note_failures(job: Job, codes: np.ndarray, notes: list[str]) -> None:
    """`codes` are the solver's, by scenario and run."""
    for scenario, row in zip((BASELINE, *job.scenarios), codes, strict=True):
        if row.any():
            first = int(np.argmax(row != OK))
            reason = f"Run {first} is the first. {job.why_failed(scenario, first, row[first])}"
            if row.all():
                raise ComputationError(f"Every run{_of(job, scenario)} failed. {reason}")
            notes.append(
                f"{np.count_nonzero(row):,} of {job.runs:,} runs{_of(job, scenario)} failed, and are "
                "marked in `failed`. Each outcome that needs their solution is NaN there, and its "
                f"summaries and indices leave them out, which may bias those. {reason}"
            )


def _undefined(job: Job, data: xr.Dataset, codes: np.ndarray, notes: list[str]) -> dict[str, int]:
    """For each outcome, the runs in which it is NaN with no failed solve to blame."""
    counts, any_number = {}, False
    for name, tree in job.outcomes.items():
        missing = np.isnan(np.atleast_2d(data[name].values))
        any_number |= not missing.all()
        undefined = missing
        if needs_solve(tree):
            undefined = missing & (codes == OK)
        counts[name] = int(undefined.any(axis=0).sum())
        if not counts[name]:
            continue
        places = [
            f"{row.sum():,} of {job.runs:,} runs{_of(job, scenario)} (run {row.argmax()} is the first)"
            for scenario, row in zip((BASELINE, *job.scenarios), undefined, strict=True)
            if row.any()
        ]
        hint = (
            "R0 needs a stable disease-free state and no negative rate: run `coinfect analyse` "
            "with that run's values."
            if R0_NAME in tree.names()
            else "Look for a division by zero, or the root or logarithm of a negative number."
        )
        notes.append(
            f"The outcome {quote(name)} is not defined in {', and in '.join(places)}. It alone is "
            f"NaN there, and its summaries and indices leave those runs out, which may bias them. {hint}"
        )
    if not any_number:
        raise ComputationError(" ".join(["No outcome has a value in any run.", *notes]))
    return counts


def summarise(job: Job, store: Store, data: xr.Dataset, source: str) -> Sweep:
    codes = np.atleast_2d(data["failure_code"].values)
    notes: list[str] = []
    _note_failures(job, codes, notes)
    undefined = _undefined(job, data, codes, notes)
    late = [name for name, scenario in job.scenarios.items() if scenario.begin]
    if late and any(R0_NAME in tree.names() for tree in job.outcomes.values()):
        notes.append(
            f"r0() is taken at t = 0, so it does not show the later changes of {listing(late)}."
        )
    sobol = _sobol(job, data, notes)
    ranked = _correlations(job, data, notes)

    def by_input(values: np.ndarray) -> dict[str, Any]:
        return dict(zip(job.design.inputs, values.tolist(), strict=True))

    return Sweep(
        design=job.design.section.design,
        source=source,
        seed=job.design.section.seed,
        varied={key: store.inputs[key] for key in job.design.inputs},
        runs=job.runs,
        failed=int(codes.any(axis=0).sum()),
        outcomes={
            name: spread(_independent(job, baseline(data, name).values)) for name in job.outcomes
        },
        scenarios=_scenarios(job, data),
        prcc={name: by_input(found.prcc) for name, found in ranked.items()},
        prcc_intervals={name: by_input(found.intervals) for name, found in ranked.items()},
        prcc_p_values={name: by_input(found.p_values) for name, found in ranked.items()},
        prcc_over_time=_over_time(job, store, data) if ranked else {},
        sobol=sobol,
        warnings=notes,
        data=data,
        undefined=undefined,
        avertable=avertable(job.model, job.outcomes),
    )
