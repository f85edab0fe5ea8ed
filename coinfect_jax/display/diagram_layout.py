"""Where the boxes of a transmission diagram go, and the paths of its arrows."""

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..core.model import Model
from ..core.topology import hosts, populations

if TYPE_CHECKING:
    from matplotlib.path import Path

HALF_BOX = np.array([0.2, 0.13])
_MOST_ARRANGED = 20  # boxes, past which they keep their first rows
Link = tuple[str, str]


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


def places_of(model: Model, links: list[Link]) -> dict[str, np.ndarray]:
    """A combination's people are a grid. Each other population lies below the one before."""
    diagram, columns = model.diagram, model.about.columns
    homes: dict[str, list[str]] = {"": []}
    joined = {c: members for members in populations(diagram) for c in members}
    for name in diagram.shown:
        row = diagram.entry[name]
        is_apart = row not in hosts(diagram) and any(map(diagram.carried, joined[row]))
        homes.setdefault(diagram.home(row) or (joined[row][0] if is_apart else ""), []).append(name)
    places: dict[str, np.ndarray] = {}
    for home, names in homes.items():
        if not home and columns and len(names) % columns == 0:
            own = {n: np.array([i % columns, -(i // columns)], float) for i, n in enumerate(names)}
        else:
            own = _arranged(tuple(names), [link for link in links if link[0] in names])
        if places:
            drop = max(y for _, y in own.values()) - min(y for _, y in places.values()) + 1.2
            own = {name: place - [0, drop] for name, place in own.items()}
        places |= own
    return places


def _arranged(names: tuple[str, ...], links: list[Link]) -> dict[str, np.ndarray]:
    """Boxes swap rows while that shortens arrows or clears their way."""
    layers = _layers(names, links)
    height = max(list(layers.values()).count(k) for k in layers.values())
    rows = range(height + 1 if height % 2 == 0 else height)  # odd, so that there is a middle
    places = {
        n: np.array([layers[n], sum(layers[m] == layers[n] for m in names[:i])], float)
        for i, n in enumerate(names)
    }

    def cost() -> float:
        return sum(
            (places[s][1] - places[t][1]) ** 2 + 4 * _blocked(places, s, t, 0.0) for s, t in links
        )

    best = cost()
    passes = 3 if len(names) <= _MOST_ARRANGED else 0
    for _, name, row in itertools.product(range(passes), names, rows):
        before = dict(places)
        places |= {
            other: before[name] for other in names if tuple(places[other]) == (layers[name], row)
        }
        places[name] = np.array([layers[name], row], float)
        if (trial := cost()) < best:
            best = trial
        else:
            places.update(before)
    return {name: place * [1, -1] for name, place in places.items()}


def curve(start: np.ndarray, end: np.ndarray, bend: float, shares: ArrayLike) -> np.ndarray:
    handle = (start + end) / 2 + bend * (end - start)[::-1] * [1, -1]
    s = np.reshape(shares, (-1, 1))
    return (1 - s) ** 2 * start + 2 * s * (1 - s) * handle + s**2 * end


def _blocked(places: dict[str, np.ndarray], source: str, target: str, bend: float) -> int:
    path = curve(places[source], places[target], bend, np.linspace(0, 1, 40))
    others = np.array([p for name, p in places.items() if name not in (source, target)]).reshape(
        -1, 1, 2
    )
    return int((np.abs(others - path) < [0.33, 0.22]).all(axis=2).any(axis=1).sum())


def bend_of(places: dict[str, np.ndarray], source: str, target: str, both_ways: bool) -> float:
    """The gentlest bend that passes behind the fewest boxes."""
    length = math.dist(places[source], places[target])
    bends = [0.2 if both_ways else 0.0]
    bends += [sign * depth / length for depth in (0.7, 1.0, 1.3) for sign in (1, -1)]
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
    handle = 2 * middle - (first + last) / 2
    return Path([first, handle, last], [Path.MOVETO, Path.CURVE3, Path.CURVE3])
