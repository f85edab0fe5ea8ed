"""A claim with its verdict, and the argument for that."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple, SupportsFloat

from ...core.expression import Expr, number, total
from ...core.expression_text import as_text

if TYPE_CHECKING:
    from .equations import Equations
    from .exact import Exact

Verdict = Literal["proved", "refuted", "undecided"]
Sign = Literal["=", "<", ">", "<=", ">="]


class Relation(NamedTuple):
    """An equation or inequality."""

    left: Expr
    sign: Sign
    right: Expr

    def __str__(self) -> str:
        first, *rest = self.right.args if self.right.op == "+" else (self.right,)
        if first.op != "neg":
            return f"{self.left} {self.sign} {self.right}"
        return f"{self.left} {self.sign} -{as_text(total([*first.args, *rest]), 0 if rest else 2)}"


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

    needs = {need for bound in bounds for need in bound.needs}
    found: dict[Relation, None] = {}
    for formula, sign in [
        *((x, "=") for x in equations.vanished),
        *((x, ">=") for x in sorted(needs, key=sympy.default_sort_key) if not x.is_nonnegative),
    ]:
        top, bottom = sympy.fraction(sympy.together(formula))
        whole = sympy.factor_terms(top) if bottom.is_positive else formula
        unsure = [x for x in sympy.Mul.make_args(whole) if not x.is_positive]
        terms = sympy.Add.make_args(sympy.expand(sympy.Mul(*unsure)))
        losses = [-term for term in terms if term.could_extract_minus_sign()]
        gains = [term for term in terms if not term.could_extract_minus_sign()]
        if terms == (0,) or (sign == ">=" and all(term.is_nonnegative for term in terms)):
            continue
        left, right = (total(list(map(equations.symbols.write, x))) for x in (gains, losses))
        found[Relation(left, "=" if sign == "=" else ">=", right)] = None
    return list(found)
