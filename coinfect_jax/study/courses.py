"""Quantities over time, as a median and a 95% band over sets of parameter values."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..core.expression import Expr, total
from ..errors import ComputationError, warn
from ..solve.settings import OK
from .measuring import measure
from .scenarios import Variant
from .study import Study

TIMES = 183
QUANTILES = (0.025, 0.5, 0.975)


class Band(NamedTuple):
    low: np.ndarray
    median: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, runs: np.ndarray) -> "Band":
        """Over the last axis, leaving out the runs that failed."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # where all did
            return cls(*np.nanquantile(runs, QUANTILES, axis=-1))


class Course(NamedTuple):
    """An outcome's quantity over time, by scenario.

    Attributes:
        levels: The quantity, for the baseline too.
        falls: The baseline less each scenario, run by run. For a total, it is that so far.
        quantity: What is totalled, or whose peak or final value is taken.
    """

    is_total: bool
    levels: dict[str, Band]
    falls: dict[str, Band]
    quantity: Expr

    def compared(self, is_averted: bool) -> dict[str, Band]:
        """What each scenario averts, or else the scenario less the baseline."""
        turned = {key: Band(-x.high, -x.median, -x.low) for key, x in self.falls.items()}
        return self.falls if is_averted else turned


def times_of(study: Study) -> np.ndarray:
    return np.linspace(0, study.until, TIMES)


def curves_of(study: Study, variant: Variant, trees: list[Expr], what: str) -> np.ndarray:
    """By tree, time and run. `integral(x)` is the total so far."""
    model, points, formulas = variant
    trees = [tree.substitute(formulas) for tree in trees]
    settings = study.settings.for_few_runs()
    found = measure(model, points, (), trees, times_of(study), settings, study.settling)
    if (failed := int(np.sum(found.status != OK))) == len(found.status):
        raise ComputationError(f"No run could be solved for {what}.")
    if failed:
        warn(f"{failed:,} of {len(found.status):,} runs failed, and are left out of {what}.")
    return np.array(found.curves)


def _as_one(outcome: Expr) -> Expr:
    """A sum of totals as the total of a sum."""
    is_sum = outcome.op == "+" and all(term.op in ("total", "integral") for term in outcome.args)
    return Expr("total", (total([term.args[0] for term in outcome.args]),)) if is_sum else outcome


def scenario_courses(
    study: Study, baseline: Variant, outcomes: Mapping[str, Expr]
) -> dict[str, Course]:
    """For the outcomes that read one quantity off a run, such as a total or a peak."""
    kinds = ("total", "integral", "peak", "final")
    simple = {key: one for key, tree in outcomes.items() if (one := _as_one(tree)).op in kinds}
    totals = [key for key, tree in simple.items() if tree.op in kinds[:2]]
    trees = [*(tree.args[0] for tree in simple.values()), *(simple[key] for key in totals)]
    if not trees:
        return {}
    variants = {key: each.apply(*baseline[:2]) for key, each in study.scenarios.items()}
    runs = {
        key: curves_of(study, variant, trees, f"the bands of {key}")
        for key, variant in ({"baseline": baseline} | variants).items()
    }
    courses = {}
    for i, key in enumerate(simple):
        k = len(simple) + totals.index(key) if key in totals else i
        courses[key] = Course(
            key in totals,
            {label: Band.of(curves[i]) for label, curves in runs.items()},
            {label: Band.of(runs["baseline"][k] - runs[label][k]) for label in variants},
            trees[i],
        )
    return courses
