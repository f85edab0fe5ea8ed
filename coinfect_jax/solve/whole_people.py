"""A model's initial state in whole people, for stochastic runs."""

import numpy as np

from ..core.diagram import Diagram
from ..core.model import Model
from ..core.topology import in_one_population
from ..errors import InputError, quote, warn

_LARGEST_COUNT = 2**53  # past this, a float skips whole numbers
_FEWEST_PEOPLE = 2  # fractions that add up to less are shares of a population


def whole_people(model: Model) -> np.ndarray:
    """The flat initial state, rounded so that each population's total and the rarest disease's are kept.

    Rounding each compartment alone could lose a disease whose one carrier is spread over ten groups.
    So we round the running total, and take differences. The rarest disease's compartments come first.
    """
    diagram, start = model.diagram, np.maximum(model.start(), 0.0)
    rows = start.reshape(len(start), -1)
    carriers = _carriers_by_disease(diagram, rows)
    rarest_first = sorted(carriers, key=lambda disease: carriers[disease])

    def diseases_lacked(compartment: str) -> list[bool]:
        return [disease not in diagram.carried(compartment) for disease in rarest_first]

    ordered = sorted(diagram.compartments, key=diseases_lacked)
    rounded = np.empty(rows.shape, np.int64)
    for population in dict.fromkeys(map(diagram.home, diagram.compartments)):
        own = [diagram.index[name] for name in ordered if diagram.home(name) == population]
        counts = rows[own]
        _check_are_counts(counts, population or "people")
        running_total = np.round(np.cumsum(counts))
        rounded[own] = np.diff(running_total, prepend=0).reshape(counts.shape)

    for disease, count in carriers.items():
        if 0 < count <= 0.5:
            warn(f"{count:g} people carry {quote(disease)} at the start, which rounds to none.")
    return rounded.ravel()


def _carriers_by_disease(diagram: Diagram, rows: np.ndarray) -> dict[str, float]:
    carriers = {}
    for disease, members in diagram.diseases:
        own = [diagram.index[name] for name in in_one_population(diagram, members)]
        carriers[disease] = rows[own].sum()
    return carriers


def _check_are_counts(counts: np.ndarray, kind: str) -> None:
    is_whole = np.allclose(counts, np.round(counts), rtol=0, atol=1e-6)
    are_shares = counts.sum() < _FEWEST_PEOPLE and not is_whole
    if are_shares or counts.sum() > _LARGEST_COUNT:
        raise InputError(
            f"A stochastic run counts whole {kind}, but the initial values add up to "
            f"{counts.sum():g}. Give them as numbers of {kind}."
        )
