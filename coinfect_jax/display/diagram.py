"""The transmission diagram, drawn from the flows."""

import html
import itertools
import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..errors import NotApplicableError
from ..model.model import Model
from ..model.write import arrows_by_flow, is_background_death
from .notation import MathML, equations, mathml_line
from .plotting import GREY, RED, as_image, legend_below, panels, plain

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.path import Path


MOST_BOXES = 60
_TINTS = ("#bfe0f5", "#f8d9a8", "#b5e6d6", "#ebc6db", "#f3efa8", "#d9d0f2")
_MOST_ARRANGED = 20  # boxes, past which they keep their first rows
_MOST_LABELLED = 12  # arrows
_HALF_BOX = np.array([0.26, 0.15])
Link = tuple[str, str]
Ends = tuple[str | None, str | None]  # of an arrow; None is outside the population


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


def _places(model: Model, links: list[Link]) -> dict[str, np.ndarray]:
    """A combination's people are a grid. Each other population lies below the one before."""
    diagram, columns = model.diagram, model.about.columns
    homes: dict[str, list[str]] = {"": []}
    for name in diagram.shown:
        homes.setdefault(diagram.home(diagram.entry[name]), []).append(name)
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


def _curve(start: np.ndarray, end: np.ndarray, bend: float, shares: ArrayLike) -> np.ndarray:
    handle = (start + end) / 2 + bend * (end - start)[::-1] * [1, -1]
    s = np.reshape(shares, (-1, 1))
    return (1 - s) ** 2 * start + 2 * s * (1 - s) * handle + s**2 * end


def _blocked(places: dict[str, np.ndarray], source: str, target: str, bend: float) -> int:
    path = _curve(places[source], places[target], bend, np.linspace(0, 1, 40))
    others = np.array([p for name, p in places.items() if name not in (source, target)]).reshape(
        -1, 1, 2
    )
    return int((np.abs(others - path) < [0.33, 0.22]).all(axis=2).any(axis=1).sum())


def _bend(places: dict[str, np.ndarray], source: str, target: str, both_ways: bool) -> float:
    """The gentlest bend that passes behind the fewest boxes."""
    length = math.dist(places[source], places[target])
    bends = [0.2 if both_ways else 0.0]
    bends += [sign * depth / length for depth in (0.7, 1.0, 1.3) for sign in (1, -1)]
    return min(bends, key=lambda bend: _blocked(places, source, target, bend))


def _between_boxes(
    start: np.ndarray, end: np.ndarray, bend: float, boxes: list[np.ndarray]
) -> "Path":
    """The part of a curve outside the boxes at its ends. Matplotlib's own clipping is far slower."""
    from matplotlib.path import Path

    shares = np.linspace(0, 1, 1000)
    distances = np.abs(_curve(start, end, bend, shares) - np.array(boxes)[:, None])
    outside = shares[(distances > _HALF_BOX + 0.02).any(axis=2).all(axis=0)]
    first, middle, last = _curve(start, end, bend, np.linspace(outside[0], outside[-1], 3))
    handle = 2 * middle - (first + last) / 2
    return Path([first, handle, last], [Path.MOVETO, Path.CURVE3, Path.CURVE3])


def _draw_box(ax: "Axes", name: str, place: np.ndarray, tint: str, inches: float) -> None:
    from matplotlib.patches import FancyBboxPatch

    half = _HALF_BOX - 0.04
    corner, (width, height) = tuple(place - half), 2 * half
    ax.add_artist(
        FancyBboxPatch(corner, width, height, "round,pad=0.04", fc=tint, ec=GREY, zorder=3)
    )
    text = name if len(name) < 10 else name.replace("_", "\n", 1)
    size = min(11, 58 * inches / max(map(len, text.split("\n"))))
    ax.text(place[0], place[1], plain(text), ha="center", va="center", fontsize=size, zorder=4)


def _draw_arrows(
    ax: "Axes", model: Model, places: dict[str, np.ndarray], flows: dict[Ends, list[str]]
) -> None:
    from matplotlib.patches import FancyArrowPatch

    def carried(name: str) -> frozenset[str]:
        return model.diagram.carried(model.diagram.entry[name])

    for (source, target), names in flows.items():
        boxes = [places[name] for name in (source, target) if name]
        bend, colour = 0.0, GREY
        if source and target:
            start, end, label_at = boxes[0], boxes[1], 0.5
            bend = _bend(places, source, target, (target, source) in flows)
            if carried(target) - carried(source):
                colour = RED
        elif source:
            start, end, label_at = boxes[0], boxes[0] + [0.3, -0.45], 1.0
        else:
            start, end, label_at = boxes[0] + [-0.42, 0.42], boxes[0], 0.0
        path = _between_boxes(start, end, bend, boxes)
        ax.add_artist(
            FancyArrowPatch(
                path=path, arrowstyle="-|>", mutation_scale=11, color=colour, lw=1, zorder=2
            )
        )
        if len(flows) <= _MOST_LABELLED:
            x, y = _curve(start, end, bend, label_at)[0]
            lift, align = (0.04, "bottom") if target else (-0.1, "center")
            label = plain("\n".join(dict.fromkeys(names)).replace("_", "\n"))
            ax.text(x, y + lift, label, ha="center", va=align, fontsize=7, zorder=5)


def draw_diagram(model: Model) -> "Figure":
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    diagram = model.diagram
    if len(diagram.shown) > MOST_BOXES:
        raise NotApplicableError(
            f"A diagram of more than {MOST_BOXES} compartments would be unreadable."
        )
    hidden = [
        flow
        for flow, arrows in arrows_by_flow(diagram).items()
        if is_background_death(diagram, arrows)
    ]
    flows: dict[Ends, list[str]] = {}
    for arrow in diagram.arrows:
        source, target = (end and diagram.written(end) for end in (arrow.source, arrow.target))
        if arrow.flow not in hidden and source != target:
            flows.setdefault((source, target), []).append(
                f"{arrow.flow} (event)" if arrow.is_instant else arrow.flow
            )
    places = _places(model, [(source, target) for source, target in flows if source and target])
    centres, border = np.array([*places.values()]), np.array([0.7, 0.65])
    low, high = centres.min(axis=0) - border, centres.max(axis=0) + border
    width, height = high - low
    inches = min(1.6, 8 / width) if width < 9 else 0.9  # from one box to the next
    figure, (ax,) = panels(height=inches * height, width=max(8, inches * width))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.axis("off")
    kinds = dict.fromkeys(filter(None, map(diagram.carried, model.compartments)))
    tints = {frozenset[str](): "#f2f2f2"} | dict(zip(kinds, itertools.cycle(_TINTS)))
    for name, place in places.items():
        _draw_box(ax, name, place, tints[diagram.carried(diagram.entry[name])], inches)
        if (count := len(diagram.rows(name))) > 1:
            x, y = place - [0, _HALF_BOX[1] - 0.01]
            ax.text(x, y, f"{count} stages", ha="center", va="bottom", fontsize=6, zorder=4)
    for population in diagram.populations:
        y = max(places[diagram.written(c)][1] for c in population.compartments)
        ax.text(low[0], y, plain(population.name), rotation=90, va="center", color=GREY, size=8.5)
    _draw_arrows(ax, model, places, flows)
    if model.diseases:
        keys: dict[str, Artist] = {
            " and ".join(sorted(kind)) or "no disease": Patch(fc=tint, ec=GREY)
            for kind, tint in tints.items()
        }
        legend_below(figure, keys | {"infection": Line2D([], [], color=RED)})
    if hidden:
        note = f"Not drawn: {', '.join(hidden)}, from every compartment"
        note += " of people" if diagram.populations else ""
        ax.set_title(plain(note), fontsize=8.5, color=GREY, loc="right", y=1)
    return figure


def model_as_html(model: Model) -> str:
    lines = [] if len(model.compartments) > MOST_BOXES else equations(model, MathML())
    body = "".join(f"<p>{mathml_line(left, terms)}</p>" for left, terms in lines)
    return f"<p>{html.escape(repr(model)[1:-1])}</p>{as_image(model.plot()) if lines else ''}{body}"
