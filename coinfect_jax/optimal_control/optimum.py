"""The plan that minimises a study's cost, why it is optimal, and how strategies compare."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.expression import Expr, name, number, total
from ..core.model import Model
from ..core.topology import mask
from ..errors import ComputationError, listing, quote, warn
from ..solve.settings import OK, failure
from ..study.control_section import ControlSection
from ..study.measuring import measure
from ..study.outcomes import infections, recoveries
from ..study.study import Study
from ..support import runtime
from ..support.arrays import Array
from ..support.progress import Progress
from .economics import effect_warnings, with_icers
from .objective import ControlProblem, Score
from .plan import Plan, Strategy
from .search import Candidate, improve, residuals

_STARTS = (0.5, 0.02, 0.98)  # shares of each control's range


class _Planned(NamedTuple):
    label: str
    controls: tuple[str, ...]
    found: Candidate


def _check_effects(
    study: Study, problem: ControlProblem, starts: list[np.ndarray]
) -> list[np.ndarray]:
    """The starts that can be solved. Refuses a control by which the cost has no slope at any of them."""
    results = [problem.evaluate(plan, problem.names, problem.penalty()) for plan in starts]
    sound = [result.finite for result in results]
    if not any(sound):
        status = int(results[0].score.status)
        reason = (
            failure(status, None, study.settings)
            if status != OK
            else "The cost or its gradient is not a number."
        )
        raise ComputationError(f"No starting plan could be scored. {reason}")
    moves = np.any([result.by_plan.any(axis=1) for result in results if result.finite], axis=0)
    if not moves.all() and not problem.section.ceilings:
        raise study.place.at("[control]", "control", "controls").error(
            f"{listing(np.array(problem.names)[~moves])} does not affect the cost, so it has no best "
            "value. Remove it, or add what it changes to the cost."
        )
    return [plan for plan, ok in zip(starts, sound, strict=True) if ok]


def _best_plans(
    problem: ControlProblem, starts: list[np.ndarray], progress: bool
) -> dict[frozenset[str], Candidate]:
    subsets = list(
        dict.fromkeys(map(frozenset, (problem.names, *problem.section.strategies.values())))
    )
    tasks = [(used, plan) for used in subsets for plan in starts]
    best: dict[frozenset[str], Candidate] = {}
    with Progress("Optimising", len(tasks), progress) as bar:
        found = runtime.in_threads(lambda task: improve(problem, task[1], task[0]), tasks)
        for (used, _), candidate in zip(tasks, found, strict=True):
            best[used] = min(best.get(used, candidate), candidate, key=lambda c: c.rank)
            bar.advance()
    return best


def _measured(
    study: Study,
    problem: ControlProblem,
    draws: dict[str, np.ndarray],
    plans: list[_Planned],
    trees: list[Expr],
) -> np.ndarray:
    """By strategy, outcome and draw."""
    end, settings = np.array([study.until]), study.settings.for_few_runs()
    models = (problem.with_plan(found.plan, used) for _, used, found in plans)
    return np.array([measure(each, draws, trees, (), end, settings).outcomes for each in models])


def _outcomes_averted(
    study: Study,
    problem: ControlProblem,
    draws: dict[str, np.ndarray],
    plans: list[_Planned],
    notes: list[str],
) -> list[dict[str, float]]:
    """By strategy and outcome, the first plan's value less this one's.

    Each is the mean over the draws in which the outcome has a value under both plans.
    """
    averted: list[dict[str, float]] = [{} for _ in plans]
    if not study.outcomes:
        return averted
    trees = [tree.substitute(problem.formulas) for tree in study.outcomes.values()]
    values = _measured(study, problem, draws, plans, trees)
    for key, falls in zip(study.outcomes, (values[0] - values).swapaxes(0, 1), strict=True):
        for entry, row in zip(averted, falls, strict=True):
            defined = row[np.isfinite(row)]
            entry[key] = float(defined.mean()) if len(defined) else np.nan
        if (gaps := np.isnan(falls)).any():
            labels = [plan.label for plan, row in zip(plans, gaps, strict=True) if row.any()]
            where = f" in {gaps.any(axis=0).sum():,} of {gaps.shape[1]:,} draws" if draws else ""
            notes.append(
                f"The outcome {quote(key)} is not defined{where}, so its difference under "
                f"{listing(labels)} {'leaves those out' if draws else 'is NaN'}."
            )
    return averted


def _infections_averted_ratios(
    study: Study, problem: ControlProblem, draws: dict[str, np.ndarray], plans: list[_Planned]
) -> list[float | None]:
    """Infections that each plan averts against the first, over the recoveries under it."""
    model = problem.model
    if not (flows := infections(model)) or (cured := recoveries(model)) == number(0):
        return [None] * len(plans)
    trees = [Expr("integral", (x,)) for x in (Expr("sum", (total([*map(name, flows)]),)), cured)]
    caught, recovered = _measured(study, problem, draws, plans, trees).mean(axis=2).T
    ratios = (caught[0] - caught) / np.where(recovered > 0, recovered, np.nan)
    return [None, *(float(ratio) if np.isfinite(ratio) else None for ratio in ratios[1:])]


def _strategies(
    study: Study,
    problem: ControlProblem,
    draws: dict[str, np.ndarray],
    best: dict[frozenset[str], Candidate],
    without: Candidate,
    notes: list[str],
) -> list[Strategy]:
    plans = [_Planned("none", (), without)] + [
        _Planned(label, used, best[frozenset(used)])
        for label, used in problem.section.strategies.items()
    ]
    averted = _outcomes_averted(study, problem, draws, plans, notes)
    ratios, rows = _infections_averted_ratios(study, problem, draws, plans), []
    for (label, used, found), outcomes, iar in zip(plans, averted, ratios, strict=True):
        row = Strategy(
            strategy=label,
            controls=list(used),
            objective=float(found.score.cost),
            cost=float(found.score.spending),
            averted=float(without.score.effect - found.score.effect),
            outcomes_averted=outcomes,
        )
        row["acer"] = row["cost"] / row["averted"] if row["averted"] > 0 else None
        row["iar"] = iar
        if not found.converged:
            row["status"] = _status(found)
        rows.append(row)
    return with_icers(rows)


def _status(found: Candidate) -> str:
    if not found.feasible:
        return "infeasible"
    return "optimal" if found.converged else "not converged"


def _limits(section: ControlSection, score: Score) -> dict[str, dict[str, float]]:
    found = (
        {}
        if section.budget is None
        else {"budget": {"limit": section.budget, "reached": float(score.spending)}}
    )
    pairs = zip(section.ceilings.items(), score.levels, strict=True)
    return found | {
        text: {"limit": limit, "reached": float(levels.max())}
        for (text, (_, limit)), levels in pairs
    }


def _notes(found: Candidate, limits: dict[str, dict[str, float]]) -> list[str]:
    if not found.feasible:
        broken = [
            f"{quote(k)} reaches {v['reached']:.6g} against {v['limit']:.6g}"
            for k, v in limits.items()
            if v["reached"] > v["limit"]
        ]
        return [
            f"The problem is infeasible: no plan was found within the limits. In the nearest, {'; '.join(broken)}. "
            "Raise a limit, or widen the controls' bounds."
        ]
    if found.converged:
        return []
    return [
        f"The optimiser did not converge: Pontryagin's residual is {found.residual:.2g}, so a better plan may "
        "exist. Raise [control] max_iterations, lower [solver] rtol, or change the controls less often."
    ]


def optimise(
    study: Study, model: Model, draws: dict[str, np.ndarray], source: str, progress: bool
) -> Plan:
    """The best plan for `model`, in the mean over `draws`. `source` says where those come from."""
    section = study.known_control
    problem = ControlProblem(model, section, draws, study.until, study.settings)
    starts = [
        np.repeat(problem.low + share * (problem.high - problem.low), len(problem.knots), axis=1)
        for share in _STARTS
    ]
    best = _best_plans(problem, _check_effects(study, problem, starts), progress)
    found = best[frozenset(problem.names)]
    without = Candidate(
        starts[0], problem.evaluate(starts[0], (), problem.penalty()).score, problem.penalty(), 0.0
    )
    if without.score.status != OK:
        raise ComputationError(
            f"Without control: {failure(int(without.score.status), None, study.settings)}"
        )
    _, slopes, by_inflow, _ = problem.evaluate(found.plan, problem.names, found.penalty)
    diagram, scale = model.diagram, found.penalty.weight
    columns = diagram.columns(diagram.shown)
    # One more person in a compartment with stages is one more in the first.
    costates = problem.costates(by_inflow).reshape(len(problem.grid), -1)
    costates = costates * mask(diagram, [diagram.entry[key] for key in diagram.shown])

    def table(times: np.ndarray, values: Array, names: Sequence[str]) -> pd.DataFrame:
        return pd.DataFrame(
            {"time": times, **dict(zip(names, values.reshape(len(times), -1).T, strict=True))}
        )

    evidence = np.vstack([slopes / scale / problem.widths, residuals(problem, found.plan, slopes)])
    runs = {"with": found.score.states, "without": without.score.states}
    limits = _limits(section, found.score)
    notes = _notes(found, limits)
    strategies = (
        _strategies(study, problem, draws, best, without, notes) if section.strategies else []
    )
    notes += effect_warnings(section, strategies)
    for note in notes:
        warn(note)
    return Plan(
        status=_status(found),
        converged=found.converged,
        objective=float(found.score.cost),
        objective_without=float(without.score.cost),
        spending=float(found.score.spending),
        effect=str(section.effect),
        shape=problem.shape,
        pontryagin_residual=found.residual,
        limits=limits,
        strategies=strategies,
        draws=section.draws,
        source=source,
        warnings=notes,
        controls=table(problem.knots, found.plan.T, problem.names),
        costates=table(problem.grid, diagram.in_columns(costates) / scale, columns),
        optimality=table(
            problem.knots,
            evidence.T,
            [f"{kind} {key}" for kind in ("dH/du of", "residual of") for key in problem.names],
        ),
        trajectories=pd.concat(
            table(
                problem.times, diagram.in_columns(y.mean(axis=-1).reshape(len(y), -1)), columns
            ).assign(plan=k)
            for k, y in runs.items()
        ),
        study=study,
    )
