"""`[sweep]`: which values are tried."""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace

from ..analysis.reproduction.scans import varied_name
from ..core.expression import Expr
from ..core.model import Model
from ..core.parsing import arithmetic
from ..core.schedule import is_list
from ..core.totals import over_groups
from ..errors import quote
from ..language.checks import read_expression
from ..language.values import read_range
from ..likelihood.prior_families import Uniform
from ..likelihood.priors import Prior, read_prior
from ..likelihood.unknowns import Unknown
from ..support import limits
from ..support.document import Location, Table, flatten
from .outcomes import AXES

KEYS = ("design", "runs", "points", "vary", "seed", "keep", "every")
DESIGNS = ("grid", "lhs", "sobol", "posterior")


@dataclass(frozen=True)
class SweepSection:
    design: str
    runs: int  # for sobol, the base sample; for grid, the points on each axis
    vary: dict[str, Prior]
    seed: int
    keep: dict[str, Expr]  # the trajectories that are stored
    every: float

    @property
    def total(self) -> int:
        if self.design == "grid":
            return self.runs ** len(self.vary)
        return self.runs * (len(self.vary) + 2) if self.design == "sobol" else self.runs

    def within_limit(self, place: Location) -> "SweepSection":
        if self.total > limits.SWEEP_RUNS:
            raise place.error(
                f"the design is past the limit of {limits.SWEEP_RUNS:,} runs. Vary fewer "
                f"parameters, or lower `{'points' if self.design == 'grid' else 'runs'}`."
            )
        return self

    def changed(
        self, design: str | None, runs: int | None, seed: int | None, place: Location
    ) -> "SweepSection":
        """With each of these that is not None."""
        if runs is not None and (design or self.design) == "grid":
            raise place.key("runs").error("a grid design takes `points` instead.")
        return replace(
            self,
            design=design or self.design,
            runs=self.runs if runs is None else place.key("runs").count(runs),
            seed=self.seed if seed is None else place.key("seed").count(seed, 0),
        ).within_limit(place)


def _distribution(
    model: Model, name: str, entry: object, unknowns: Sequence[Unknown], place: Location
) -> Prior:
    if entry is None:
        entry = model.ranges.get(name) or next((u.prior for u in unknowns if u.name == name), None)
    if isinstance(entry, Prior):
        return entry
    if entry is None:
        raise place.error(
            f"{quote(name)} has no range or prior. Write vary = {{ {name} = [low, high] }}."
        )
    if is_list(entry):
        ends = read_range(entry, place)
        return Prior(Uniform(*(place.real(end) for end in ends)))
    given = entry if isinstance(entry, Mapping) else {"prior": entry}
    table = place.table(given, ("prior", "range"), ("prior",))
    ends = read_range(table.get("range", (-math.inf, math.inf)), place)
    return read_prior(table["prior"], place, ends)


def default_vary(model: Model, unknowns: Sequence[Unknown]) -> list[str]:
    """The parameters with a range in the model; if it has none, those with a prior."""
    bounded = [key for key, ends in model.ranges.items() if math.isfinite(sum(ends))]
    ranged = [key for key in bounded if key not in model.scheduled]
    return ranged or [u.name for u in unknowns if not u.shape and u.in_model]


def read_sweep(
    table: Table, model: Model, unknowns: Sequence[Unknown], until: float, place: Location
) -> SweepSection:
    place.table(table, KEYS)
    design = place.key("design").choice(table.get("design", "lhs"), DESIGNS)
    size, other = ("points", "runs") if design == "grid" else ("runs", "points")
    if other in table:
        raise place.key(other).error(f"a {design} design takes `{size}` instead.")
    given = table.get("vary", [] if design == "posterior" else default_vary(model, unknowns))
    here = place.key("vary")
    if not isinstance(given, Mapping):
        given = dict.fromkeys(here.strings(given))
    entries = flatten(given, ("prior", "range"))
    names = {key: varied_name(model, key, here) for key in entries}
    vary = {
        names[key]: _distribution(model, names[key], e, unknowns, here.key(key))
        for key, e in entries.items()
    }
    if not vary and design != "posterior":
        raise place.error(
            "there is nothing to vary. Add vary = { beta = [0.2, 0.6] }, or ranges to the model."
        )
    if design == "posterior" and not unknowns:
        raise place.key("design").error(
            "a posterior needs [estimate] and data. Add them, or choose lhs."
        )
    keep = _trajectories(table.get("keep", False), model, place.key("keep"))
    usual = {"grid": 21, "sobol": 1024}.get(design, 1000)
    runs = place.key(size).count(table.get(size, usual), least=2 if design == "grid" else 1)
    seed = place.key("seed").count(table.get("seed", 0), 0)
    every = arithmetic(table.get("every", until / 52), place.key("every"))
    section = SweepSection(design, runs, vary, seed, keep, place.key("every").positive(every))
    return section.within_limit(place)


def _trajectories(keep: object, model: Model, place: Location) -> dict[str, Expr]:
    if keep is False:
        return {}
    texts = model.diagram.shown if keep is True else place.strings(keep)
    return {t: over_groups(model, read_expression(model, t, place), None, place) for t in texts}


def column_name(name: str, taken: Container[str]) -> str:
    """In the store. An outcome keeps its own name, so a parameter or trajectory gives way."""
    name = name.replace("/", " over ")
    while name in taken or name in AXES:
        name += "_"
    return name
