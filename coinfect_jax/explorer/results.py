"""All that the page shows at one position of the sliders."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..analysis import burden
from ..core.expression import Expr
from ..core.model import Model
from ..core.topology import carrying_hosts
from ..display.labels import unit_of
from ..errors import CoinfectError, noting_warnings
from ..solve.run import run_model
from ..study.measuring import measure
from ..study.study import Study
from ..support.arrays import on_host
from .sliders import model_at, set_table
from .thresholds import Thresholds

TIMES = 201


class Curve(NamedTuple):
    title: str
    unit: str
    tree: Expr


@dataclass
class Results:
    """A part that failed is missing, and `errors` says why.

    Attributes:
        curves: In the order of `Explorer.curves`.
        compartments: Each of those shown, over all groups.
        expected: For each series of data, the model's value in each row.
        numbers: By label. One that is not defined is NaN.
        table: The `[set]` table that gives these values.
    """

    curves: list[np.ndarray] = field(default_factory=list)
    compartments: list[np.ndarray] = field(default_factory=list)
    expected: list[np.ndarray] = field(default_factory=list)
    numbers: dict[str, float] = field(default_factory=dict)
    table: str = ""
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @contextlib.contextmanager
    def attempt(self, part: str) -> Iterator[None]:
        try:
            yield
        except CoinfectError as error:
            text = re.sub(r"(?:, )?--solver kvaerno5| \(--[^()]*\)", "", str(error))
            where = " Those are keys of a study's [solver]." if text != str(error) else ""
            self.errors.append(f"{part}: {text}{where}")


def _curves(model: Model) -> list[Curve]:
    diagram = model.diagram
    units = {d: unit_of(model, members[0]) for d, members in carrying_hosts(diagram).items()}
    found = [
        Curve(f"carrying {d}", units[d], tree) for d, tree in burden.prevalence(diagram).items()
    ]
    return found + [
        Curve(f"with {' and '.join(pair.diseases)}", units[pair.diseases[0]], pair.coinfected)
        for pair in burden.pairs(diagram)
    ]


class Explorer:
    """A study, with all that stays the same from one position of the sliders to the next."""

    def __init__(self, study: Study, model: Model) -> None:
        self.study, self.model = study, on_host(model)
        self.times, self.curves = np.linspace(0, study.until, TIMES), _curves(model)
        self._thresholds = Thresholds(model)
        self._fitted = [u.name for u in study.unknowns if u.in_model and model is not study.model]

    def results(self, positions: Mapping[str, float], *, thorough: bool) -> Results:
        """Unless `thorough`, equilibria are followed from the last position, and not sought afresh."""
        found = Results(table=set_table(self.model, positions, self._fitted))
        with noting_warnings(found.warnings), found.attempt("Values"):
            model = model_at(self.model, positions)
            if model.diseases:
                with found.attempt("R0"):
                    work = self._thresholds.at_rest if thorough else self._thresholds.moving
                    found.numbers |= work(model)
            with found.attempt("No run"):
                self._run(model, found)
                self._likelihood(model, found)
        return found

    def _run(self, model: Model, found: Results) -> None:
        study = self.study
        settled = study.settling.settled(model, study.place) if study.settling else model
        run = run_model(settled, self.times, study.settings)
        found.curves = [np.asarray(run.along(curve.tree)) + 0 * self.times for curve in self.curves]
        rows = (np.asarray(run[key]).reshape(TIMES, -1) for key in model.diagram.shown)
        found.compartments = [row.sum(axis=1) for row in rows]
        if study.outcomes:
            trees, end = list(study.outcomes.values()), self.times[-1:]
            values = measure(settled, {}, trees, (), end, study.settings.for_few_runs()).outcomes
            labels = map(study.words_for, study.outcomes)
            found.numbers |= {key: float(x[0]) for key, x in zip(labels, values, strict=True)}

    def _likelihood(self, model: Model, found: Results) -> None:
        if not self.study.observations:
            return
        from ..inference.scores import score

        # Every parameter is now the model's. Only what has no slider is left, such as weekdays.
        others = tuple(u for u in self.study.unknowns if not u.in_model and u.shape)
        study = replace(self.study, model=model, unknowns=others)
        prediction, rows = score(study.problem, study.starting_values)
        found.expected = [
            np.asarray(noise.expected()) for noise in study.problem.noises(prediction)
        ]
        found.numbers["negative log-likelihood"] = -float(sum(np.sum(part) for part in rows))
