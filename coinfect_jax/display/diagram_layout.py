"""Where the boxes of a transmission diagram go, and the paths of its arrows."""

import itertools
import math
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..core.diagram import Diagram
from ..core.model import Model
from ..core.topology import hosts, populations

if TYPE_CHECKING:
    from matplotlib.path import Path

HALF_BOX = np.array([0.2, 0.13])
_MOST_ARRANGED = 20  # boxes, past which they keep their first rows
Link = tuple[str, str]
Places = dict[str, np.ndarray]  # each box's centre. Neighbours are 1 apart
_PASSES = 3  # over all the boxes, in search of better rows
_BLOCKING_COST = 4  # of an arrow behind a box: as much as one that climbs two rows
_NEAR_A_BOX = np.array([0.33, 0.22])  # an arrow this close to a centre seems to touch that box
_BETWEEN_POPULATIONS = 1.2  # a little more than between rows, so that they stand apart


def _layers(names: tuple[str, ...], links: list[Link]) -> dict[str, int]:
    """Each box lies to the right of those that feed it, once the arrows that close a cycle are set aside."""
    order: list[str] = []
    seen: set[str] = set()

    def visit(name: str) -> None:
        seen.add(name)
        for source, target in links:
            if source == name and target not in seen:
                visit(target)
        order.insert(0, name)

    for name in names:
        if name not in seen:
            visit(name)
    layers = dict.fromkeys(names, 0)
    for name in order:
        feeders = [s for s, t in links if t == name and order.index(s) < order.index(name)]
        layers[name] = max((layers[s] + 1 for s in feeders), default=0)
    return layers


def _by_population(diagram: Diagram) -> dict[str, list[str]]:
    """The boxes of each population. The people come first, under the name ""."""
    people = hosts(diagram)
    joined = {c: members for members in populations(diagram) for c in members}
    homes: dict[str, list[str]] = {"": []}
    for name in diagram.shown:
        row = diagram.entry[name]
        home = diagram.home(row) or ""
        if not home and row not in people and any(diagram.carried(c) for c in joined[row]):
            home = joined[row][0]  # vectors or a reservoir that the file gives no name
        homes.setdefault(home, []).append(name)
    return homes


def _grid(names: list[str], columns: int) -> Places:
    places = {}
    for index, name in enumerate(names):
        row, column = divmod(index, columns)
        places[name] = np.array([column, -row], float)
    return places


def places_of(model: Model, links: list[Link]) -> Places:
    """A combination's people are a grid. Each other population lies below the one before."""
    columns = model.about.columns
    places: Places = {}
    for home, names in _by_population(model.diagram).items():
        if not home and columns and len(names) % columns == 0:
            own = _grid(names, columns)
        else:
            own_links = [(source, target) for source, target in links if source in names]
            own = _arranged(tuple(names), own_links)
        if places:
            own_top = max(y for _, y in own.values())
            bottom_so_far = min(y for _, y in places.values())
            drop = own_top - bottom_so_far + _BETWEEN_POPULATIONS
            own = {name: place - [0, drop] for name, place in own.items()}
        places |= own
    return places


def _untidiness(places: Places, links: list[Link]) -> float:
    cost = 0.0
    for source, target in links:
        climb = places[source][1] - places[target][1]
        cost += climb**2 + _BLOCKING_COST * _blocked(places, source, target, bend=0.0)
    return cost


def _moved(places: Places, name: str, row: int) -> Places:
    """With one box in another row of its layer. Any box that is there takes its old place."""
    layer, _ = places[name]
    moved = dict(places)
    for other, place in places.items():
        if tuple(place) == (layer, row):
            moved[other] = places[name]
    moved[name] = np.array([layer, row], float)
    return moved


def _arranged(names: tuple[str, ...], links: list[Link]) -> Places:
    """Boxes swap rows while that shortens arrows or clears their way."""
    layers = _layers(names, links)
    places = {}
    filled: Counter[int] = Counter()  # rows, in each layer
    for name in names:
        layer = layers[name]
        places[name] = np.array([layer, filled[layer]], float)
        filled[layer] += 1
    height = max(filled.values())
    if height % 2 == 0:
        height += 1  # so that there is a middle row

    if len(names) <= _MOST_ARRANGED:
        best = _untidiness(places, links)
        for _, name, row in itertools.product(range(_PASSES), names, range(height)):
            trial = _moved(places, name, row)
            cost = _untidiness(trial, links)
            if cost < best:
                places, best = trial, cost
    return {name: place * [1, -1] for name, place in places.items()}  # row 0 is at the top


def curve(start: np.ndarray, end: np.ndarray, bend: float, shares: ArrayLike) -> np.ndarray:
    """Points on a quadratic Bézier curve, by their `shares` of the way. It bends to its right."""
    run, rise = end - start
    handle = (start + end) / 2 + bend * np.array([rise, -run])
    s = np.reshape(shares, (-1, 1))
    return (1 - s) ** 2 * start + 2 * s * (1 - s) * handle + s**2 * end


def _blocked(places: Places, source: str, target: str, bend: float) -> int:
    """How many other boxes the arrow passes behind."""
    path = curve(places[source], places[target], bend, np.linspace(0, 1, 40))
    others = [place for name, place in places.items() if name not in (source, target)]
    offsets = np.reshape(others, (-1, 1, 2)) - path  # by box and point
    is_near = (np.abs(offsets) < _NEAR_A_BOX).all(axis=2)
    return int(is_near.any(axis=1).sum())


def bend_of(places: Places, source: str, target: str, both_ways: bool) -> float:
    """The gentlest bend that passes behind the fewest boxes."""
    bends = [0.0]
    if both_ways:
        bends = [0.2]  # or the two arrows would lie on each other
    length = math.dist(places[source], places[target])
    for depth in (0.7, 1.0, 1.3):
        bends += [depth / length, -depth / length]
    return min(bends, key=lambda bend: _blocked(places, source, target, bend))


def between_boxes(
    start: np.ndarray, end: np.ndarray, bend: float, boxes: list[np.ndarray]
) -> "Path":
    """The part of a curve outside the boxes at its ends. Matplotlib's own clipping is far slower."""
    from matplotlib.path import Path

    shares = np.linspace(0, 1, 1000)
    distances = np.abs(curve(start, end, bend, shares) - np.array(boxes)[:, None])
    outside = shares[(distances > HALF_BOX + 0.02).any(axis=2).all(axis=0)]
    first, middle, last = curve(start, end, bend, np.linspace(outside[0], outside[-1], 3))
    handle = 2 * middle - (first + last) / 2  # of the Bézier curve through those three
    return Path([first, handle, last], [Path.MOVETO, Path.CURVE3, Path.CURVE3])
