"""From reactions and rate rules to the arrows of a model file."""

from collections.abc import Mapping

from ...core.expression import Expr
from ...language.equations import arrows_of_equations, per_person, scaled

Pair = tuple[str, Expr]  # the ends of an arrow, and its rate


def of_reaction(
    rate: Expr, changes: Mapping[str, tuple[int, Expr]], definitions: Mapping[str, Expr]
) -> list[Pair]:
    """`changes` has each species' sign and amount. The first arrow is the reaction's own.

    One that takes from a species with a rate not in proportion to it has no source, and a negative rate.
    """
    gains = {key: size for key, (sign, size) in changes.items() if sign > 0}
    arrows, rest = [], []
    for key, (sign, size) in changes.items():
        if sign < 0 and (each := per_person(rate, key, definitions)):
            target = next((other for other, amount in gains.items() if amount == size), "")
            gains.pop(target, None)
            arrows.append((f"{key} -> {target}", scaled(size, each)))
        elif sign < 0:
            rest.append((f"-> {key}", Expr("neg", (scaled(size, rate),))))
    return arrows + [(f"-> {key}", scaled(size, rate)) for key, size in gains.items()] + rest


def of_equations(slopes: Mapping[str, Expr], definitions: Mapping[str, Expr]) -> list[Pair]:
    return [
        (f"{arrow.source or ''} -> {arrow.target or ''}".lstrip(), arrow.rate)
        for arrow in arrows_of_equations(slopes, definitions)
    ]
