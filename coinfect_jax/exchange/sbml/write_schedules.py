"""A schedule as a piecewise function of SBML's time."""

from ...core.expression import Expr, number, product, total
from ...core.operators import constant
from ...core.schedule import Schedule
from ...language.write import schedule_table
from .mathml import TIME, call, minus


def as_piecewise(schedule: Schedule, group: int) -> Expr:
    """Its arguments are each value followed by its condition, and last the value for all other times."""
    table = schedule_table(schedule)
    times, values = _in_group(table["times"], group), _in_group(table["values"], group)
    now = TIME
    if schedule.period:
        period = number(schedule.period)
        cycles = call("floor", call("/", minus(TIME, times[0]), period))
        now = minus(TIME, product(period, cycles))
        ends_its_cycle = times[-1] == number((constant(times[0]) or 0.0) + schedule.period)
        if not ends_its_cycle:  # so it goes on, back to its first value
            times.append(total([times[0], period]))
            values.append(values[0])

    pieces = [values[0], call("lt", now, times[0])]
    for i in range(1, len(times)):
        value = values[i - 1]
        if schedule.shape == "linear":
            slope = call("/", minus(values[i], value), minus(times[i], times[i - 1]))
            value = total([value, product(slope, minus(now, times[i - 1]))])
        pieces += [value, call("lt", now, times[i])]
    return call("piecewise", *pieces, values[-1])


def _in_group(entries: list[float | Expr | list[float | Expr]], group: int) -> list[Expr]:
    trees = []
    for entry in entries:
        if isinstance(entry, list):
            entry = entry[group]
        if not isinstance(entry, Expr):
            entry = number(entry)
        trees.append(entry)
    return trees
