"""`bifurcation`: every branch of equilibria over a range of one parameter."""

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import quote, warn
from ...model.model import Model
from ...support.document import Location
from ..dynamics import Dynamics
from ..reproduction.disease_free import tidy_free_state
from ..reproduction.scans import crossings, r0_many, span_of, spread_over, varied_name
from ..reproduction.threshold import check_model, held_and_left_out
from .centre_manifold import coefficients, critical_vector
from .continuation import Node, Tracer, changes, passes_through, unstable_count
from .equilibrium import default_starts
from .roots import roots_in
from .stability import spectrum
from .subspaces import Subspace, endemic_subspaces, subspace_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SAMPLES = (0.003, 0.03, 0.12, 0.27, 0.42, 0.57, 0.72, 0.87, 0.99)  # shares of the range


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """Each branch has `diseases`, and lists of `values`, `stable`, `growth` and each `state`."""

    model: Model
    parameter: str
    thresholds: list[dict[str, Any]]  # where R0 is 1: value, direction, a, b
    folds: list[float]
    hopf: list[float]
    invasions: list[
        dict[str, Any]
    ]  # value, and the `invaders` that can enter among the `residents`
    branches: list[dict[str, Any]]
    assumptions: list[str]

    def to_dict(self) -> dict[str, Any]:
        """What `coinfect bifurcation --json` prints."""
        return vars(self) | {"model": self.model.name}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each point of each branch."""
        import pandas as pd

        parts = [
            pd.DataFrame({"branch": i, "value": b["values"], "stable": b["stable"], **b["state"]})
            for i, b in enumerate(self.branches, 1)
        ]
        return pd.concat(parts, ignore_index=True)

    def plot(self) -> "Figure":
        """The number who carry each disease. Stable branches are solid, and unstable ones dashed."""
        from ...display.threshold_figures import plot_bifurcation

        return plot_bifurcation(self)

    def __repr__(self) -> str:
        return (
            f"<Bifurcation of {self.model.name} in {self.parameter}: {len(self.branches)} branches>"
        )


class _Atlas:
    """The branches found so far, and the points on them from which others may leave."""

    def __init__(self, dynamics: Dynamics, low: float, high: float) -> None:
        self.dynamics, self.low, self.high = dynamics, low, high
        self.typical = dynamics.with_value(low + 0.4371 * (high - low))
        self.branches: list[tuple[Subspace, list[Node]]] = []
        self.folds: list[float] = []
        self.hopf: list[float] = []
        self.invasions: list[dict[str, Any]] = []
        self.entries: list[tuple[Subspace, Node, np.ndarray]] = []

    def add(self, subspace: Subspace, nodes: list[Node], between: Any) -> None:
        whole = nodes[:1]
        for ends in itertools.pairwise(nodes):
            point = between(*ends)
            folds = list(changes(point, lambda n: n.tangent[-1] > 0, ends))
            folds = folds if max(abs(end.tangent[-1]) for end in ends) > 1e-6 else []
            turns = list(changes(point, lambda n: unstable_count(n.spectrum.within), ends))
            hopf = [node for node in turns if _oscillates(node)]
            entries = list(changes(point, lambda n: unstable_count(n.spectrum.across), ends))
            self.folds += [node.value for node in folds]
            self.hopf += [node.value for node in hopf]
            for node in entries:
                self._note_entry(subspace, node)
            special = sorted(
                folds + hopf + entries, key=lambda n: np.abs(n.position - ends[0].position).sum()
            )
            whole += special[:1]
            for before, node in itertools.pairwise(
                special
            ):  # so that a narrow stable stretch has a point
                is_apart = np.abs(node.position - before.position).max() > 1e-7
                whole += [*filter(None, [between(before, node)(0.5)] if is_apart else []), node]
            whole.append(ends[1])
        self.branches.append((subspace, whole))

    def _note_entry(self, subspace: Subspace, node: Node) -> None:
        dynamics, absent = self.dynamics, self.dynamics.live & ~subspace.members
        jacobian = dynamics.with_value(node.value).balance(node.state).jacobian
        newcomers = np.zeros(dynamics.size)
        newcomers[absent] = np.abs(critical_vector(jacobian[np.ix_(absent, absent)]))
        self.entries.append(
            (subspace_of(self.typical, subspace.members | (newcomers > 1e-9)), node, newcomers)
        )
        residents = dynamics.diseases_in(subspace.support)
        invaders = [d for d in dynamics.diseases_in(newcomers > 1e-9) if d not in residents]
        self.invasions.append(
            {"value": node.value, "invaders": invaders or residents, "residents": residents}
        )

    def _on(self, subspace: Subspace) -> list[list[Node]]:
        return [
            nodes for other, nodes in self.branches if (other.support == subspace.support).all()
        ]

    def trace(self, subspace: Subspace, logs: np.ndarray, value: float, normal: np.ndarray) -> None:
        tracer = Tracer(self.dynamics, subspace, self.low, self.high)
        start = tracer.correct(tracer.position(logs, value), normal / np.linalg.norm(normal), 40)
        if start is None or not self.low <= start.value <= self.high:
            return
        if not any(passes_through(nodes, start.position) for nodes in self._on(subspace)):
            self.add(subspace, tracer.branch(start), tracer.between)
            if not tracer.complete:
                warn(
                    f"The branch through {value:g} could not be followed to its end. Try a narrower range."
                )

    def search(self) -> None:
        subspaces = endemic_subspaces(self.typical)
        for share, subspace in itertools.product(_SAMPLES, subspaces):
            value = self.low + share * (self.high - self.low)
            for logs, _ in roots_in(
                self.dynamics.with_value(value), subspace, default_starts(self.dynamics) // 3
            ):
                self.trace(subspace, logs, value, np.eye(len(logs) + 1)[-1])
        for subspace, node, newcomers in self.entries:  # which grows as branches are added
            ends = [end.value for nodes in self._on(subspace) for end in (nodes[0], nodes[-1])]
            if any(abs(end - node.value) < 1e-5 * (self.high - self.low) for end in ends):
                continue
            fresh = (node.state == 0)[subspace.support]
            if fresh.any() and self.dynamics.diseases_in(
                subspace.support
            ) == self.dynamics.diseases_in(subspace.members):
                guess = node.state + 1e-7 * node.state.sum() * (newcomers + 1e-3)
                self.trace(
                    subspace,
                    np.log(guess[subspace.support]),
                    node.value,
                    np.append(fresh, False) * 1.0,
                )

    def tables(self) -> list[dict[str, Any]]:
        return [
            {
                "diseases": self.dynamics.diseases_in(subspace.support),
                "values": [node.value for node in nodes],
                "stable": [node.spectrum.stable for node in nodes],
                "growth": [node.spectrum.growth for node in nodes],
                "state": dict(
                    zip(
                        self.dynamics.columns,
                        np.array([n.state for n in nodes]).T.tolist(),
                        strict=True,
                    )
                ),
            }
            for subspace, nodes in self.branches
        ]


def _oscillates(node: Node) -> bool:
    within = node.spectrum.within
    critical = within[np.abs(within.real).argmin()]
    return bool(abs(critical.imag) > 1e3 * abs(critical.real) + node.spectrum.rounding)


def bifurcation(
    model: Model,
    parameter: str,
    low: float | None = None,
    high: float | None = None,
    *,
    at: float = 0.0,
) -> Bifurcation:
    """The equilibria for `parameter` from `low` to `high`, by default over its range in the model.

    Branches start from a search at nine values, and from each point where infection can enter
    another branch. That is no proof that none was missed.
    """
    check_model(model, at)
    name = varied_name(model, parameter, Location("parameter"))
    low, high = span_of(model, name, low, high)
    values = spread_over(low, high, 256)
    numbers, states = r0_many(model, {name: values}, at)
    critical = crossings(model, name, values, numbers, at)
    values, states = values[np.isfinite(numbers)], states[np.isfinite(numbers)]
    if len(values) < 2:
        raise Location("parameter").error(f"R0 is defined at only one value of {quote(name)}.")
    dynamics = Dynamics(model, at, name)
    atlas = _Atlas(dynamics, values[0], values[-1])
    free = subspace_of(atlas.typical, np.zeros(dynamics.size, bool))

    def node(value: float, state: Any = None) -> Node:
        state = tidy_free_state(
            r0_many(model, {name: [value]}, at)[1][0] if state is None else state
        )
        found = spectrum(dynamics.with_value(value), free, state)
        return Node(np.array([value]), np.ones(1), float(value), state, found)

    nodes = list(itertools.starmap(node, zip(values, states, strict=True)))
    atlas.add(free, nodes, lambda a, b: lambda share: node(a.value + share * (b.value - a.value)))
    atlas.search()
    thresholds = [coefficients(dynamics.with_value(v), free, node(v).state) for v in critical]
    notes = held_and_left_out(model, at, dynamics.with_value(values[-1]).imported(nodes[-1].state))
    notes.append(
        "Branches start from a search at nine values. That is no proof that none was missed."
    )
    # Where one disease's own R0 is 1 while another's is above it, that disease has a threshold too.
    invasions = [
        entry
        if entry["residents"]
        else entry
        | coefficients(dynamics.with_value(entry["value"]), free, node(entry["value"]).state)
        for entry in sorted(atlas.invasions, key=lambda entry: entry["value"])
        if entry["residents"]
        or not np.isclose(entry["value"], critical, rtol=1e-6, atol=1e-9 * (high - low)).any()
    ]
    return Bifurcation(
        model,
        name,
        thresholds,
        sorted(atlas.folds),
        sorted(atlas.hopf),
        invasions,
        atlas.tables(),
        notes,
    )
