"""Forms such as 1 - exp(-x), rewritten so that a tiny x is not rounded away.

A force of infection is often `1 - exp(-beta * I / N)`, `1 - (1 - p * I / N)**contacts` or
`k * log(1 + beta * I / (k * N))`. As typed, each is exactly 0 once I / N is under 1e-16, so a disease
could never leave a trough. Only evaluation sees the new forms: users are shown what they wrote.
"""

from collections.abc import Callable

from .expression import Expr, number, total

Formulas = Callable[[str], Expr | None]  # from a name to its definition, if it has one

_ONE = number(1)


def without_cancellation(tree: Expr, formula_of: Formulas) -> Expr:
    """The same value by `expm1`, `log1p` or `powm1` if this node has such a form, or else `tree`.

    `powm1(u, c)` is (1 + u)**c - 1.
    """
    if tree.op == "log":
        excess = _excess_over_one(_meaning(tree.args[0], formula_of))
        if excess is not None:
            return Expr("log1p", (excess,))

    if tree.op == "+" and len(tree.args) == 2:
        first, second = tree.args
        if first == _ONE and second.op == "neg":
            less_one = _less_one(second.args[0], formula_of)
            if less_one is not None:
                return Expr("neg", (less_one,))
        if second == Expr("neg", (_ONE,)):
            return _less_one(first, formula_of) or tree
    return tree


def _meaning(tree: Expr, formula_of: Formulas) -> Expr:
    while tree.op == "name" and (formula := formula_of(tree.value)):
        tree = formula
    return tree


def _excess_over_one(tree: Expr) -> Expr | None:
    """u, if the tree is written as 1 + u."""
    if tree.op != "+" or _ONE not in tree.args:
        return None
    others = list(tree.args)
    others.remove(_ONE)
    return total(others)


def _less_one(tree: Expr, formula_of: Formulas) -> Expr | None:
    """`tree - 1`, if there is a way to work it out that keeps its digits."""
    tree = _meaning(tree, formula_of)
    if tree.op == "exp":
        return Expr("expm1", tree.args)

    if tree.op == "**":
        base, exponent = tree.args
        excess = _excess_over_one(_meaning(base, formula_of))
        if excess is None:
            excess = total([base, Expr("neg", (_ONE,))])
        return Expr("powm1", (excess, exponent))

    if tree.op == "/" and tree.args[0] == _ONE:
        excess = _excess_over_one(_meaning(tree.args[1], formula_of))
        if excess is not None:
            return Expr("neg", (Expr("/", (excess, tree.args[1])),))

    if tree.op == "*":
        # The chance of escaping two risks: (1 + a)(1 + b) - 1 is a + b + ab.
        a, b = (_less_one(factor, formula_of) for factor in tree.args)
        if a is not None and b is not None:
            return total([a, b, Expr("*", (a, b))])

    return _excess_over_one(tree)
