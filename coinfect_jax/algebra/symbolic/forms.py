"""The closed forms of a model, as expression trees. A compartment in one is at an equilibrium."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ...core.diagram import Diagram
from ...core.expression import Expr

Formulas = dict[str, Expr]


class FreeState(NamedTuple):
    """The disease-free equilibrium. A compartment that the initial state sets stands for itself."""

    state: Formulas


class Matrices(NamedTuple):
    new: list[list[Expr]]  # F
    transitions: list[list[Expr]]  # V


class Roots(NamedTuple):
    """A reproduction number is the largest of these. Each is for the diseases that its cases carry."""

    formulas: list[Expr]
    diseases: list[tuple[str, ...]]


class Elasticities(NamedTuple):
    by_parameter: Formulas


class Endemic(NamedTuple):
    """An endemic equilibrium, in terms of its force of infection.

    Attributes:
        forces: Each force by its definition. The first is the polynomial's variable.
        state: The other forces and the compartments, each from those before it.
        polynomial: Its coefficients, highest power first.
        switched_off: Parameters that are 0 in the model, and whose arrows are left out.
    """

    forces: Formulas
    state: Formulas
    polynomial: list[Expr]
    switched_off: list[str]


class Invasion(NamedTuple):
    """The invasion number is the largest of these, at an equilibrium without the disease."""

    formulas: list[Expr]


class NormalForm(NamedTuple):
    """Castillo-Chavez and Song's a and b, where `parameter` is `critical` and so R0 is 1.

    Attributes:
        right: The right null vector, by compartment. In formulas an entry is `#w.NAME`.
        left: The left one, whose entries are `#v.NAME`.
    """

    parameter: str
    critical: Expr
    right: Formulas
    left: Formulas
    a: Expr
    b: Expr


Form = FreeState | Matrices | Roots | Elasticities | Endemic | Invasion | NormalForm


class Job(NamedTuple):
    """What the algebra is asked. `values` has each name's, at the disease-free equilibrium."""

    diagram: Diagram
    submodels: dict[str, Diagram]
    values: dict[str, float]
    parameters: list[str]
    seconds: float


class Answer(NamedTuple):
    disease: str  # empty for the whole model
    part: str
    form: Form | str  # or why there is none
    abbreviations: Formulas  # all so far


@dataclass
class DiseaseForms:
    """Those of one disease's sub-model, and its invasion number. A part that is missing is None."""

    r0: Roots | None = None
    elasticities: Elasticities | None = None
    endemic: Endemic | None = None
    normal_form: NormalForm | None = None
    invasion: Invasion | None = None


@dataclass
class ClosedForms:
    """A part that was not found, or failed its check, is empty, and `notes` says why.

    Attributes:
        abbreviations: By names `#1`, `#2` and so on, which the other parts use.
        roots: R0 is the largest.
        root_names: For each, the diseases that it is named for.
    """

    state: Formulas = field(default_factory=dict)
    abbreviations: Formulas = field(default_factory=dict)
    new: list[list[Expr]] = field(default_factory=list)
    transitions: list[list[Expr]] = field(default_factory=list)
    roots: list[Expr] = field(default_factory=list)
    root_names: list[str] = field(default_factory=list)
    by_disease: dict[str, DiseaseForms] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
