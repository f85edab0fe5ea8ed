"""Quantiles over draws of anything along a run: compartments, flows, R0 and Rt."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..analysis.reproduction.by_disease import effective_numbers
from ..analysis.reproduction.scans import r0_many
from ..analysis.reproduction.threshold import check_model
from ..errors import ComputationError, warn
from ..model.checks import known_names, read_expression
from ..model.expression import Expr
from ..model.model import Model
from ..model.topology import carrying_hosts
from ..model.totals import over_groups
from ..solve.batches import Batches
from ..solve.run import along
from ..solve.settings import OK, Settings
from ..support import runtime
from ..support.document import Location
from .predictive import quantiles


def read_quantities(model: Model, texts: Sequence[str], place: Location) -> dict[str, Expr | str]:
    """By name. `r0` and `rt` stay words; a disease's name stands for all who carry it."""
    found: dict[str, Expr | str] = {}
    own = {*known_names(model), *model.flows}
    for text in texts:
        word = text.strip().lower().removesuffix("()")
        if word in ("r0", "rt") and text.strip() not in own:
            check_model(model, 0.0)
            found[word.capitalize()] = word
            continue
        meant = (
            " + ".join(model.diseases[text]) if text in model.diseases and text not in own else text
        )
        found[text] = over_groups(model, read_expression(model, meant, place), None, place)
    return found


def default_quantities(model: Model) -> dict[str, Expr | str]:
    if not model.diseases:
        return read_quantities(model, model.compartments[:6], Location("bands"))
    texts = {
        f"carrying {disease}": members for disease, members in carrying_hosts(model.diagram).items()
    }
    texts["co-infected"] = tuple(c for c in model.compartments if len(model.diagram.carried(c)) > 1)
    sums = {name: " + ".join(members) for name, members in texts.items() if members}
    trees = read_quantities(model, list(sums.values()), Location("bands"))
    return {name: trees[text] for name, text in sums.items()} | {"R0": "r0", "Rt": "rt"}


@jax.jit(static_argnums=0)
def _read(trees: tuple[Any, ...], model: Model, point: Any, times: Any, states: Any) -> list[Any]:
    model = model.with_values(point)
    return [
        effective_numbers(model, times, states)
        if tree == "rt"
        else along(model.diagram, model.resolved_values(), tree, times, states)
        for tree in trees
    ]


def band_table(
    model: Model,
    points: Mapping[str, np.ndarray],
    wanted: Mapping[str, Any],
    times: np.ndarray,
    settings: Settings,
) -> pd.DataFrame:
    rows, status = Batches(model, times, settings.for_few_runs()).solve(points)
    states = np.stack(rows, axis=1)
    sound = np.flatnonzero(status == OK)
    if not len(sound):
        raise ComputationError(
            "No draw could be solved over these times. Shorten them, or change [solver]."
        )
    if len(sound) < len(status):
        warn(
            f"{len(status) - len(sound):,} of {len(status):,} draws could not be solved, and are left out of the bands."
        )
    plain = {name: tree for name, tree in wanted.items() if tree != "r0"}

    def work(i: int) -> list[Any]:
        return _read(
            tuple(plain.values()),
            model,
            {k: v[i] for k, v in points.items()},
            times,
            states[..., i],
        )

    each_run = [work(sound[0]), *runtime.in_threads(work, sound[1:])]
    draws = dict(zip(plain, jax.tree.map(lambda *each: np.stack(each), *each_run), strict=True))
    if len(plain) < len(wanted):
        moments = times if model.scheduled or model.diagram.uses_time else times[:1]
        grid = {
            key: np.repeat(values[sound], len(moments), axis=0) for key, values in points.items()
        }
        numbers = r0_many(model, grid | {"t": np.tile(moments, len(sound))}, 0.0)[0]
        draws["R0"] = np.broadcast_to(numbers.reshape(len(sound), -1), (len(sound), len(times)))
    parts = []
    for name in wanted:
        each = (
            {f"Rt of {d}": v for d, v in draws[name].items()}
            if wanted[name] == "rt"
            else {name: draws[name]}
        )
        for label, values in each.items():
            if gaps := int(np.isnan(values).any(axis=1).sum()):
                warn(
                    f"{label} is not defined in {gaps:,} of {len(sound):,} draws, which its band leaves out."
                )
            parts.append(pd.DataFrame({"quantity": label, "time": times, **quantiles(values)}))
    return pd.concat(parts, ignore_index=True)
