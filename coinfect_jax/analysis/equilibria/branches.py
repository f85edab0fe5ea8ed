"""The result of `bifurcation`: branches of equilibria, and the special points on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypedDict

from ...core.model import Model
from ...errors import InputError, unknown
from ...support.backends import display
from .centre_manifold import Coefficients

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def check_compartments(model: Model, names: Sequence[str]) -> None:
    for name in names:
        if name not in model.diagram.shown:
            raise InputError(unknown("compartment", name, model.diagram.shown))


class Invasion(TypedDict, total=False):
    """Where `invaders` can enter among the `residents`. With none, it has `Coefficients` too.

    An invader is a disease or a response. `lacks` has the responses that the residents are without.
    """

    value: float
    invaders: Sequence[str]
    residents: Sequence[str]
    lacks: tuple[str, ...]
    direction: str | None
    a: float | None
    b: float | None


class Branch(TypedDict):
    """Each list has an entry for each point."""

    diseases: tuple[str, ...]
    lacks: tuple[str, ...]  # the responses that are absent all along it
    values: list[float]
    stable: list[bool]
    growth: list[float]
    state: dict[str, list[float]]


class SpecialPoint(TypedDict):
    kind: str  # "fold" or "Hopf point"
    value: float
    branch: int  # counted from 1
    diseases: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """The equilibria over a range of one parameter.

    Attributes:
        model: What was analysed.
        parameter: The one that was varied.
        thresholds: Where R0 is 1: `value`, `direction`, and Castillo-Chavez and Song's `a` and `b`.
        folds: The values at which two equilibria meet.
        hopf: The values at which oscillations start.
        invasions: Where a disease or a response can enter another branch: `value`, `invaders`,
            `residents`, and the responses that the branch `lacks`.
        branches: Each has `diseases`, the responses that it `lacks`, and lists of `values`,
            `stable`, `growth` and each `state`.
        assumptions: What was taken for granted, in sentences.
        held: Words such as " at t = 0", for a model that depends on time.
        at: That time.
    """

    model: Model
    parameter: str
    thresholds: list[Coefficients]
    folds: list[float]
    hopf: list[float]
    invasions: list[Invasion]
    branches: list[Branch]
    assumptions: list[str]
    held: str = ""
    at: float = 0.0

    @property
    def points(self) -> list[SpecialPoint]:
        """Each fold and Hopf point, with the branch on which it lies."""
        return self._points("fold", self.folds) + self._points("Hopf point", self.hopf)

    def _points(self, kind: str, values: list[float]) -> list[SpecialPoint]:
        points = []
        for value in dict.fromkeys(values):
            for number, branch in enumerate(self.branches, 1):
                if value in branch["values"]:
                    diseases = branch["diseases"]
                    points.append(
                        SpecialPoint(kind=kind, value=value, branch=number, diseases=diseases)
                    )
        return points

    def to_dict(self) -> dict[str, object]:
        """What `coinfect bifurcation --json` prints."""
        return vars(self) | {"model": self.model.name, "points": self.points}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each point of each branch."""
        import pandas as pd

        parts = [
            pd.DataFrame({"branch": i, "value": b["values"], "stable": b["stable"], **b["state"]})
            for i, b in enumerate(self.branches, 1)
        ]
        return pd.concat(parts, ignore_index=True)

    def plot(
        self, compartments: str | Sequence[str] = (), *, against: str = "parameter"
    ) -> "Figure":
        """The bifurcation diagram. Stable branches are solid, and unstable ones dashed.

        Args:
            compartments: One or several, each with a panel. By default, one for the carriers of each disease.
            against: `"parameter"`, or `"r0"` for the basic reproduction number.

        Raises:
            InputError: If a compartment is unknown.
        """
        names = [compartments] if isinstance(compartments, str) else compartments
        return display.plot_bifurcation(self, names, against)

    def __repr__(self) -> str:
        return (
            f"<Bifurcation of {self.model.name} in {self.parameter}: {len(self.branches)} branches>"
        )
