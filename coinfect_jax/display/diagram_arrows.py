"""The arrows of a transmission diagram, their labels, and the dashed links that drive them.

Lengths are in the diagram's own unit: the distance from one box to the next.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core.diagram import Arrow, Diagram
from ..core.topology import needs_contact, populations
from .diagram_layout import Places, bend_of, between_boxes, curve
from .labels import Label, formula, plain, symbol, visible_length
from .plotting import GREY, RED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Ends = tuple[str | None, str | None]  # of an arrow; None is outside the population

INFECTION_WIDTH, LINK_WIDTH = 1.8, 0.7  # of lines, in points
_ARROW_WIDTH = 0.9
_MOST_LABELLED = 30  # arrows, past which their labels would hide them
_LONGEST_RATE = 24  # symbols, past which an arrow has its flow's name
_MOST_LINKS = 3  # to one arrow
_LINK_BEND = 0.12  # so that a link does not run along an arrow
_EXIT = np.array([0.3, -0.45])  # a death leaves its box down and to the right
_ENTRY = np.array([-0.42, 0.42])  # a birth comes from above and to the left
_SHARES_FOR_A_LABEL = (0.5, 0.4, 0.6, 0.33, 0.67, 0.25, 0.75)  # of a slanting arrow, the best first
# A label that is this far from other labels and boxes, or from other arrows, needs no more room.
_CLEAR_OF_TEXT, _CLEAR_OF_LINES = 0.25, 0.1


class _Route(NamedTuple):
    """The path of one drawn arrow."""

    source: str | None
    target: str | None
    start: np.ndarray
    end: np.ndarray
    bend: float

    def at(self, shares: ArrayLike) -> np.ndarray:
        """The points that lie these shares of the way along."""
        return curve(self.start, self.end, self.bend, shares)

    @property
    def middle(self) -> np.ndarray:
        """Of the part that no box hides."""
        if not self.target:
            return self.at(0.75)[0]
        if not self.source:
            return self.at(0.25)[0]
        return self.at(0.5)[0]


class _RateLabel(NamedTuple):
    text: str
    spots: np.ndarray  # where it may go, the best first
    align: str  # "top" hangs it below its spot, and "bottom" stands it above


def _rate_or_name(arrow: Arrow) -> Label:
    """Its rate, if that is a short formula. An event is named, since it has none."""
    if arrow.rate.op == "name":
        rate = symbol(arrow.rate.value)
        if "$" not in rate:  # whole words, which go one to a line
            rate = Label(rate.replace("_", "\n"))
    else:
        rate = formula(arrow.rate)
    is_formula = all(node.op not in ("python", "instant") for node in arrow.rate.walk())
    if is_formula and visible_length(rate) <= _LONGEST_RATE:
        return rate
    words = arrow.flow.replace("_", "\n")
    if arrow.is_instant:
        words += "\n(event)"
    return plain(words)


def rate_label(arrows: list[Arrow]) -> str:
    """A line for each different rate. Stages' arrows have one between them."""
    return "\n".join(dict.fromkeys(_rate_or_name(arrow) for arrow in arrows))


def _route(ends: Ends, places: Places, both_ways: bool) -> _Route:
    source, target = ends
    if source and target:
        bend = bend_of(places, source, target, both_ways)
        return _Route(source, target, places[source], places[target], bend)
    if source:
        return _Route(source, None, places[source], places[source] + _EXIT, bend=0.0)
    assert target
    return _Route(None, target, places[target] + _ENTRY, places[target], bend=0.0)


def _infects(diagram: Diagram, route: _Route) -> bool:
    if not (route.source and route.target):
        return False
    before = diagram.carried(diagram.entry[route.source])
    after = diagram.carried(diagram.entry[route.target])
    return bool(after - before)


def _drivers(diagram: Diagram, arrows: list[Arrow]) -> list[str]:
    """The compartments of other populations that drive these arrows, as vectors and reservoirs do."""
    end = arrows[0].source or arrows[0].target
    drivers = []
    for members in populations(diagram):
        if end in members:
            continue
        for compartment in members:
            is_needed = any(needs_contact(diagram, arrow.rate, [compartment]) for arrow in arrows)
            if is_needed and diagram.carried(compartment):
                drivers.append(diagram.written(compartment))
    return list(dict.fromkeys(drivers))


def _label_for(route: _Route, text: str, driver_places: list[np.ndarray]) -> _RateLabel:
    """At an arrow's free end, beside a level arrow, or on a slanting one."""
    if not route.target:
        return _RateLabel(text, route.at(1.0), "top")
    if not route.source:
        return _RateLabel(text, route.at(0.0), "bottom")
    run, rise = route.end - route.start
    if abs(rise) >= 0.01:
        return _RateLabel(text, route.at(_SHARES_FOR_A_LABEL), "center")
    if driver_places and not route.bend:
        goes_below = driver_places[0][1] > route.start[1]  # clear of the dashed link
    else:
        goes_below = route.bend * run > 0  # outside the bend
    if goes_below:
        return _RateLabel(text, route.at(0.5), "top")
    return _RateLabel(text, route.at(0.5), "bottom")


def _room(spots: np.ndarray, obstacles: ArrayLike) -> np.ndarray:
    """Each spot's distance from the nearest obstacle. Text is wide, so room across counts for less."""
    offsets = (spots[:, None] - obstacles) * [0.6, 1]
    return np.linalg.norm(offsets, axis=2).min(axis=1)


def _place_labels(
    ax: "Axes", labels: list[_RateLabel], routes: list[_Route], boxes: list[np.ndarray]
) -> None:
    """Each at the spot that is clearest of boxes, labels and other arrows."""
    lines = [route.at(np.linspace(0, 1, 30)) for route in routes]
    backing = {"fc": "white", "ec": "none", "pad": 0.6, "alpha": 0.85}
    taken = list(boxes)
    fewest_choices_first = sorted(range(len(labels)), key=lambda k: len(labels[k].spots))
    for k in fewest_choices_first:
        text, spots, align = labels[k]
        other_lines = np.vstack([*lines[:k], *lines[k + 1 :], *boxes])
        from_text = np.minimum(_room(spots, taken), _CLEAR_OF_TEXT)
        from_lines = np.minimum(_room(spots, other_lines), _CLEAR_OF_LINES)
        best = spots[np.argmax(from_text + from_lines)]
        taken.append(best)
        x, y = best
        lift = {"top": -0.03, "bottom": 0.03, "center": 0}[align]
        ax.text(x, y + lift, text, ha="center", va=align, size=8, bbox=backing, zorder=2.5)


def _draw_arrow(ax: "Axes", route: _Route, places: Places, infects: bool) -> None:
    from matplotlib.patches import FancyArrowPatch

    colour, width = GREY, _ARROW_WIDTH
    if infects:
        colour, width = RED, INFECTION_WIDTH
    boxes = [places[name] for name in (route.source, route.target) if name]
    path = between_boxes(route.start, route.end, route.bend, boxes)
    ax.add_artist(
        FancyArrowPatch(
            path=path, color=colour, lw=width, arrowstyle="-|>", mutation_scale=11, zorder=2
        )
    )


def _draw_link(ax: "Axes", driver: np.ndarray, route: _Route) -> None:
    from matplotlib.patches import FancyArrowPatch

    path = between_boxes(driver, route.middle, _LINK_BEND, [driver])
    dashes = (0, (4, 3))
    ax.add_artist(FancyArrowPatch(path=path, color=GREY, lw=LINK_WIDTH, ls=dashes, arrowstyle="-"))


def draw_arrows(
    ax: "Axes", diagram: Diagram, places: Places, flows: dict[Ends, list[Arrow]]
) -> bool:
    """One for each pair of ends. Returns whether any of them has a dashed link."""
    is_crowded = len(flows) > _MOST_LABELLED
    linked_flows: set[str] = set()
    routes, labels = [], []
    for (source, target), arrows in flows.items():
        route = _route((source, target), places, both_ways=(target, source) in flows)
        _draw_arrow(ax, route, places, _infects(diagram, route))

        flow = arrows[0].flow
        drivers = _drivers(diagram, arrows)[:_MOST_LINKS]
        if is_crowded:  # one link stands for the whole flow
            drivers = drivers[:1]
            if flow in linked_flows:
                drivers = []
        driver_places = [places[driver] for driver in drivers]
        for place in driver_places:
            _draw_link(ax, place, route)
            linked_flows.add(flow)

        routes.append(route)
        labels.append(_label_for(route, rate_label(arrows), driver_places))
    if not is_crowded:
        _place_labels(ax, labels, routes, list(places.values()))
    return bool(linked_flows)
