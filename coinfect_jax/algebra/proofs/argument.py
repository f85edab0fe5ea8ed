"""A claim with its verdict, and the argument for that."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple, SupportsFloat

from ...core.expression import Expr, number, total
from ...core.expression_text import as_text

if TYPE_CHECKING:
    import sympy

    from .equations import Equations
    from .exact import Exact

Verdict = Literal["proved", "refuted", "undecided"]
Sign = Literal["=", "<", ">", "<=", ">="]

_AS_A_FACTOR = 2  # the precedence at which `as_text` brackets a sum, but not a product


class Relation(NamedTuple):
    """An equation or inequality."""

    left: Expr
    sign: Sign
    right: Expr

    def __str__(self) -> str:
        return f"{self.left} {self.sign} {self._right_as_text()}"

    def _right_as_text(self) -> str:
        """A leading minus is written as in a paper: `-mu * S`, with no brackets round a product."""
        terms: tuple[Expr, ...] = (self.right,)
        if self.right.op == "+":
            terms = self.right.args
        first, *rest = terms
        if first.op != "neg":
            return str(self.right)
        (negated,) = first.args
        if rest:
            return f"-{total([negated, *rest])}"
        return f"-{as_text(negated, _AS_A_FACTOR)}"


Step = str | Relation  # in a sentence, a name between backticks is a symbol


@dataclass(frozen=True)
class Claim:
    """One theorem, at the model's parameter values.

    Attributes:
        verdict: `proved` by an exact argument, `refuted` by a witness, or else `undecided`.
        statement: What is claimed.
        argument: Sentences and formulas: the proof, the witness, or what stands in the way.
        conditions: What the proof asks of the parameters, beyond their signs. All hold at their values.
        state: The witness, or a state at which a sufficient condition fails.
        function: The Lyapunov function.
        bounds: In the invariant region, the largest size of each population.
    """

    verdict: Verdict
    statement: str
    argument: list[Step]
    conditions: list[Relation] = field(default_factory=list)
    state: dict[str, float] | None = None
    function: Expr | None = None
    bounds: dict[str, float] | None = None

    def to_dict(self) -> dict[str, object]:
        """With formulas as text."""
        return vars(self) | {
            "argument": [str(step).replace("`", "") for step in self.argument],
            "conditions": list(map(str, self.conditions)),
            "function": self.function and str(self.function),
        }


def rate_of(tree: Expr) -> Expr:
    return Expr("d/dt", (tree,))


def rounded(value: SupportsFloat, digits: int = 6) -> Expr:
    return number(float(f"{float(value):.{digits}g}"))


def conditions_of(equations: "Equations", bounds: Iterable["Exact"]) -> list[Relation]:
    """What these bounds need, less all that follows from the parameters' signs."""
    import sympy

    needs: set[sympy.Expr] = set()
    for bound in bounds:
        needs |= bound.needs

    conditions = [_condition(equations, formula, "=") for formula in equations.vanished]
    for need in sorted(needs, key=sympy.default_sort_key):
        if not need.is_nonnegative:
            conditions.append(_condition(equations, need, ">="))
    return [condition for condition in dict.fromkeys(conditions) if condition is not None]


def _condition(equations: "Equations", formula: "sympy.Expr", sign: Sign) -> Relation | None:
    """`formula` against 0, with its losses moved to the right. None if it always holds.

    Positive factors are left out, so `beta - leak * beta >= 0` becomes `1 >= leak`.
    """
    import sympy

    numerator, denominator = sympy.fraction(sympy.together(formula))
    if denominator.is_positive:
        formula = sympy.factor_terms(numerator)
    doubtful = [factor for factor in sympy.Mul.make_args(formula) if not factor.is_positive]
    terms = sympy.Add.make_args(sympy.expand(sympy.Mul(*doubtful)))
    if terms == (0,):
        return None
    if sign == ">=" and all(term.is_nonnegative for term in terms):
        return None

    gains, losses = [], []
    for term in terms:
        if term.could_extract_minus_sign():
            losses.append(equations.symbols.write(-term))
        else:
            gains.append(equations.symbols.write(term))
    return Relation(total(gains), sign, total(losses))
