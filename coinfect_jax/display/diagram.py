"""The transmission diagram, drawn from the flows."""

import html
import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core.diagram import Arrow, Diagram
from ..core.model import Model
from ..core.topology import needs_contact, populations
from ..errors import NotApplicableError
from ..language.write import arrows_by_flow, is_background_death
from .diagram_layout import HALF_BOX, bend_of, between_boxes, curve, places_of
from .labels import Label, formula, plain, symbol, visible_length
from .notation import MathML, equations, mathml_line
from .plotting import GREY, RED, legend_below, panels
from .printing import as_image

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


MOST_BOXES = 60
_TINTS = ("#bfe0f5", "#f8d9a8", "#b5e6d6", "#ebc6db", "#f3efa8", "#d9d0f2")
_MOST_LABELLED = 30  # arrows
_LONGEST_RATE = 24  # symbols, past which an arrow has its flow's name
_MOST_LINKS = 3  # to one arrow
Ends = tuple[str | None, str | None]  # of an arrow; None is outside the population


def _draw_box(ax: "Axes", name: str, place: np.ndarray, tint: str, inches: float) -> None:
    from matplotlib.patches import FancyBboxPatch

    half = HALF_BOX - 0.04
    corner, (width, height) = tuple(place - half), 2 * half
    ax.add_artist(
        FancyBboxPatch(corner, width, height, "round,pad=0.04", fc=tint, ec=GREY, zorder=3)
    )
    text = symbol(name if len(name) < 10 else name.replace("_", "\n", 1))
    size = min(12, 58 * inches / max(map(visible_length, text.split("\n"))))
    ax.text(place[0], place[1], text, ha="center", va="center", fontsize=size, zorder=4)


def _rate_label(arrows: list[Arrow]) -> str:
    """Stages' arrows have one rate between them. An event is named, since it has none."""
    lines = []
    for arrow in arrows:
        rate = formula(arrow.rate)
        is_shown = all(node.op not in ("python", "instant") for node in arrow.rate.walk())
        words = arrow.flow.replace("_", "\n") + ("\n(event)" if arrow.is_instant else "")
        if arrow.rate.op == "name":
            rate = symbol(arrow.rate.value)
            rate = rate if "$" in rate else Label(rate.replace("_", "\n"))
        lines.append(rate if is_shown and visible_length(rate) <= _LONGEST_RATE else plain(words))
    return "\n".join(dict.fromkeys(lines))


class _RateLabel(NamedTuple):
    text: str
    spots: np.ndarray  # where it may go, the best first
    align: str


def _place_labels(
    ax: "Axes", labels: list[_RateLabel], lines: list[np.ndarray], boxes: list[np.ndarray]
) -> None:
    """Each at the spot that is clearest of boxes, labels and other arrows."""
    taken, backing = list(boxes), {"fc": "white", "ec": "none", "pad": 0.6, "alpha": 0.85}
    for k, (text, spots, align) in sorted(enumerate(labels), key=lambda x: len(x[1].spots)):
        others = np.vstack([*lines[:k], *lines[k + 1 :], *boxes])

        def room(points: ArrayLike, spots: np.ndarray = spots) -> np.ndarray:
            return np.linalg.norm((spots[:, None] - points) * [0.6, 1], axis=2).min(axis=1)

        x, y = spots[np.argmax(np.minimum(room(taken), 0.25) + np.minimum(room(others), 0.1))]
        taken.append(np.array([x, y]))
        lift = {"top": -0.03, "bottom": 0.03, "center": 0}[align]
        ax.text(x, y + lift, text, ha="center", va=align, size=8, bbox=backing, zorder=2.5)


def _drivers(diagram: Diagram, arrows: list[Arrow]) -> list[str]:
    """The compartments of other populations that drive these arrows, as vectors and reservoirs do."""
    end = arrows[0].source or arrows[0].target
    others = [c for joined in populations(diagram) if end not in joined for c in joined]
    found = (c for c in others if any(needs_contact(diagram, a.rate, [c]) for a in arrows))
    return list(dict.fromkeys(diagram.written(c) for c in found if diagram.carried(c)))


def _draw_arrows(
    ax: "Axes", model: Model, places: dict[str, np.ndarray], flows: dict[Ends, list[Arrow]]
) -> bool:
    """Whether any of them has a dashed link."""
    from matplotlib.patches import FancyArrowPatch

    def carried(name: str) -> frozenset[str]:
        return model.diagram.carried(model.diagram.entry[name])

    linked, labels, lines = set[str](), [], []
    for (source, target), arrows in flows.items():
        boxes = [places[name] for name in (source, target) if name]
        bend, colour = 0.0, GREY
        if source and target:
            start, end, label_at = boxes[0], boxes[1], 0.5
            bend = bend_of(places, source, target, (target, source) in flows)
            if carried(target) - carried(source):
                colour = RED
        elif source:
            start, end, label_at = boxes[0], boxes[0] + [0.3, -0.45], 1.0
        else:
            start, end, label_at = boxes[0] + [-0.42, 0.42], boxes[0], 0.0
        path, width = between_boxes(start, end, bend, boxes), 1.8 if colour == RED else 0.9
        look: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 11, "zorder": 2}
        ax.add_artist(FancyArrowPatch(path=path, color=colour, lw=width, **look))
        middle = curve(start, end, bend, 0.5 if source and target else 0.75 if source else 0.25)[0]
        drivers = _drivers(model.diagram, arrows)[:_MOST_LINKS]
        if len(flows) > _MOST_LABELLED:  # one link stands for the whole flow
            drivers = [] if arrows[0].flow in linked else drivers[:1]
        linked |= {arrows[0].flow} if drivers else set()
        for driver in drivers:
            link = between_boxes(places[driver], middle, 0.12, [places[driver]])
            ax.add_artist(
                FancyArrowPatch(path=link, color=GREY, lw=0.7, ls=(0, (4, 3)), arrowstyle="-")
            )
        is_level = bool(source and target) and abs(start[1] - end[1]) < 0.01
        is_below = not target or (is_level and bend * (end[0] - start[0]) > 0)
        if drivers and is_level and not bend:  # clear of the dashed link
            is_below = places[drivers[0]][1] > start[1]
        align = "top" if is_below else "bottom" if is_level or not source else "center"
        shares = (0.5, 0.4, 0.6, 0.33, 0.67, 0.25, 0.75) if align == "center" else label_at
        lines.append(curve(start, end, bend, np.linspace(0, 1, 30)))
        labels.append(_RateLabel(_rate_label(arrows), curve(start, end, bend, shares), align))
    if len(flows) <= _MOST_LABELLED:
        _place_labels(ax, labels, lines, list(places.values()))
    return bool(linked)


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
    flows: dict[Ends, list[Arrow]] = {}
    for arrow in diagram.arrows:
        source, target = (end and diagram.written(end) for end in (arrow.source, arrow.target))
        if arrow.flow not in hidden and source != target:
            flows.setdefault((source, target), []).append(arrow)
    places = places_of(model, [(source, target) for source, target in flows if source and target])
    if (
        np.ptp([x for x, _ in places.values()]) > 5 and not model.about.columns
    ):  # room for the rates
        places = {name: place * [1, 1.6] for name, place in places.items()}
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
            x, y = place - [0, HALF_BOX[1] - 0.01]
            ax.text(x, y, f"{count} stages", ha="center", va="bottom", fontsize=6, zorder=4)
    for population in diagram.populations:
        y = max(places[diagram.written(c)][1] for c in population.compartments)
        ax.text(low[0], y, plain(population.name), rotation=90, va="center", color=GREY, size=8.5)
    has_links = _draw_arrows(ax, model, places, flows)
    if model.diseases:
        keys: dict[str, Artist] = {
            " and ".join(sorted(kind)) or "no disease": Patch(fc=tint, ec=GREY)
            for kind, tint in tints.items()
        }
        keys["infection"] = Line2D([], [], color=RED, lw=1.8)
        keys |= {"drives": Line2D([], [], color=GREY, lw=0.7, ls="--")} if has_links else {}
        legend_below(figure, keys)
    if hidden:
        rates = _rate_label([a for a in diagram.arrows if a.flow in hidden]).replace("\n", ", ")
        note = plain(f"Not drawn: {', '.join(hidden)}, from every compartment")
        people = " of people" if diagram.populations else ""
        ax.set_title(f"{note}{people}, at {rates}", fontsize=8.5, color=GREY, loc="right", y=1)
    return figure


def model_as_html(model: Model) -> str:
    lines = [] if len(model.compartments) > MOST_BOXES else equations(model, MathML())
    body = "".join(f"<p>{mathml_line(left, terms)}</p>" for left, terms in lines)
    return f"<p>{html.escape(repr(model)[1:-1])}</p>{as_image(model.plot()) if lines else ''}{body}"
