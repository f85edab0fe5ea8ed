"""The transmission diagram, drawn from the flows."""

import html
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import NotApplicableError
from ..model.model import Model
from ..model.write import arrows_by_flow, is_background_death
from .plotting import GREY, RED, as_image, legend_below, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_BOXES = 60
_TINTS = ("#bfe0f5", "#f8d9a8", "#b5e6d6", "#ebc6db", "#f3efa8", "#d9d0f2")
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


def _places(model: Model, links: list[Link]) -> dict[str, np.ndarray]:
    """A combination is a grid. Otherwise boxes swap rows while that shortens arrows or clears their way."""
    names, columns = model.compartments, model.about.columns
    if columns and len(names) % columns == 0:
        return {
            name: np.array([i % columns, -(i // columns)], float) for i, name in enumerate(names)
        }
    layers = _layers(names, links)
    height = max(list(layers.values()).count(k) for k in layers.values())
    rows = np.arange(height + (height > 1 and height % 2 == 0))
    places = {
        n: np.array([layers[n], sum(layers[m] == layers[n] for m in names[:i])], float)
        for i, n in enumerate(names)
    }

    def cost() -> float:
        return sum(
            (places[s][1] - places[t][1]) ** 2 + 4 * _blocked(places, s, t, 0.0) for s, t in links
        )

    best = cost()
    for name, row in [(name, row) for name in names for row in rows] * 3 * (len(names) <= 20):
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


def _curve(start: np.ndarray, end: np.ndarray, bend: float, shares: Any) -> np.ndarray:
    handle = (start + end) / 2 + bend * (end - start)[::-1] * [1, -1]
    s = np.reshape(shares, (-1, 1))
    return (1 - s) ** 2 * start + 2 * s * (1 - s) * handle + s**2 * end


def _blocked(places: dict[str, np.ndarray], source: str, target: str, bend: float) -> int:
    path = _curve(places[source], places[target], bend, np.linspace(0, 1, 40))
    others = np.array([p for name, p in places.items() if name not in (source, target)]).reshape(
        -1, 1, 2
    )
    return int((np.abs(others - path) < [0.33, 0.22]).all(axis=2).any(axis=1).sum())


def draw_diagram(model: Model) -> "Figure":
    from matplotlib.lines import Line2D
    from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Patch

    diagram = model.diagram
    if len(model.compartments) > MOST_BOXES:
        raise NotApplicableError(
            f"A diagram of more than {MOST_BOXES} compartments would be unreadable."
        )
    hidden = [
        flow
        for flow, arrows in arrows_by_flow(diagram).items()
        if is_background_death(diagram, arrows)
    ]
    flows: dict[tuple[Any, Any], dict[str, None]] = {}
    for arrow in diagram.arrows:
        if arrow.flow not in hidden:
            flows.setdefault((arrow.source, arrow.target), {})[arrow.flow] = None
    places = _places(model, [ends for ends in flows if all(ends)])
    low, high = (
        np.min([*places.values()], axis=0) - [0.7, 0.65],
        np.max([*places.values()], axis=0) + np.array([0.7, 0.65]),
    )
    unit = min(1.6, 8 / (high - low)[0]) if (high - low)[0] < 9 else 0.9  # inches
    figure, (ax,) = panels(height=unit * (high - low)[1], width=max(8, unit * (high - low)[0]))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.axis("off")
    kinds = list(dict.fromkeys([frozenset(), *map(diagram.carried, model.compartments)]))
    tints = {
        kind: _TINTS[(i - 1) % len(_TINTS)] if kind else "#f2f2f2" for i, kind in enumerate(kinds)
    }
    boxes = {}
    for name, (x, y) in places.items():
        boxes[name] = FancyBboxPatch(
            (x - 0.22, y - 0.11),
            0.44,
            0.22,
            "round,pad=0.04",
            fc=tints[diagram.carried(name)],
            ec=GREY,
            zorder=3,
        )
        ax.add_patch(boxes[name])
        text = name if len(name) < 10 else name.replace("_", "\n", 1)
        size = min(11, 58 * unit / max(map(len, text.split("\n"))))
        ax.text(x, y, plain(text), ha="center", va="center", fontsize=size, zorder=4)
    for (source, target), names in flows.items():
        start = places[source] if source else places[target] + [-0.42, 0.42]
        end = places[target] if target else places[source] + [0.3, -0.45]
        bend = 0.0
        if source and target:
            bends = [0.2] * ((target, source) in flows) or [0.0]
            length = math.dist(start, end)
            bends += [sign * depth / length for depth in (0.7, 1.0, 1.3) for sign in (1, -1)]
            bend = min(bends, key=lambda b: _blocked(places, source, target, b))
        infects = source and diagram.carried(target) - diagram.carried(source)
        ax.add_patch(
            FancyArrowPatch(
                tuple(start),
                tuple(end),
                arrowstyle="-|>",
                mutation_scale=11,
                connectionstyle=f"arc3,rad={bend}",
                patchA=boxes.get(source),
                patchB=boxes.get(target),
                color=RED if infects else GREY,
                lw=1,
                zorder=2,
            )
        )
        if len(flows) <= 12:
            x, y = _curve(start, end, bend, 0.5 if source and target else float(bool(source)))[0]
            ax.text(
                x,
                y + (0.04 if target else -0.1),
                plain("\n".join(names).replace("_", "\n")),
                ha="center",
                va="bottom" if target else "center",
                fontsize=7,
                zorder=5,
            )
    if model.diseases:
        keys: dict[str, Any] = {
            " and ".join(sorted(kind)) or "no disease": Patch(fc=tint, ec=GREY)
            for kind, tint in tints.items()
        }
        keys["infection"] = Line2D([], [], color=RED)
        legend_below(figure, list(keys.values()), list(keys))
    if hidden:
        ax.set_title(
            plain(f"Not drawn: {', '.join(hidden)}, from every compartment"),
            fontsize=8.5,
            color=GREY,
            loc="right",
        )
    return figure


if TYPE_CHECKING:
    from matplotlib.figure import Figure


def model_as_html(model: Model) -> str:
    from .notation import MathML, equations, mathml_line

    lines = [] if len(model.compartments) > MOST_BOXES else equations(model, MathML())
    body = "".join(f"<p>{mathml_line(left, terms)}</p>" for left, terms in lines)
    return f"<p>{html.escape(repr(model)[1:-1])}</p>{as_image(model.plot()) if lines else ''}{body}"
