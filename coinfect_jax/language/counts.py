"""`count(x)`: a flow of x people in a unit of time, written as an ordinary rate per person."""

from collections.abc import Sequence

from ..core.about import DAYS
from ..core.expression import Expr, name, number, product, total
from ..core.parsing import FUNCTIONS
from ..support.document import Location

RATE_FUNCTIONS = {**FUNCTIONS, "count": 1}
_TAIL_DAYS = 0.1  # the mean wait of the last few people in the sources


def without_counts(
    rate: Expr, sources: Sequence[str | None], time_unit: str, place: Location
) -> Expr:
    """The rate with each `count(x)` as x / max(sum of the sources, x * tau); with no source, as x."""
    if rate.op != "count":
        args = tuple(without_counts(arg, sources, time_unit, place) for arg in rate.args)
        return rate._replace(args=args)
    (people,) = rate.args
    if any(node.op == "count" for node in people.walk()):
        raise place.error("there is a count(...) inside another. Remove one.")
    available = [name(source) for source in sources if source is not None]
    if not available:
        return people
    tail = product(people, number(_TAIL_DAYS / DAYS[time_unit]))
    return Expr("/", (people, Expr("max", (total(available), tail))))
