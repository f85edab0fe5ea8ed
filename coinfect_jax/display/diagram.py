"""The transmission diagram, drawn from the flows.

`diagram_layout` says where the boxes go, and `diagram_arrows` draws what joins them.
"""

import html
import itertools
from typing import TYPE_CHECKING

import numpy as np

from ..core.diagram import Arrow, Diagram
from ..core.model import Model
from ..errors import NotApplicableError
from ..language.write import arrows_by_flow, is_background_death
from .diagram_arrows import INFECTION_WIDTH, LINK_WIDTH, Ends, draw_arrows, rate_label
from .diagram_layout import HALF_BOX, Places, places_of
from .labels import plain, symbol, visible_length
from .notation import MathML, equations, mathml_line
from .plotting import GREY, RED, legend_below, panels
from .printing import as_image

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


MOST_BOXES = 60
_TINTS = ("#bfe0f5", "#f8d9a8", "#b5e6d6", "#ebc6db", "#f3efa8", "#d9d0f2")
_UNINFECTED_TINT = "#f2f2f2"
_BORDER = np.array([0.7, 0.65])  # round the boxes' centres, with room for births and deaths
_PAGE_WIDTH = 8  # inches
Tints = dict[frozenset[str], str]  # by the diseases that a compartment carries


def _background_deaths(diagram: Diagram) -> list[str]:
    """The flows that leave every compartment alike. Their arrows would only crowd the diagram."""
    by_flow = arrows_by_flow(diagram)
    return [flow for flow, arrows in by_flow.items() if is_background_death(diagram, arrows)]


def _arrows_by_ends(diagram: Diagram, hidden: list[str]) -> dict[Ends, list[Arrow]]:
    """A compartment's stages share one box, so the arrows between them are left out."""
    flows: dict[Ends, list[Arrow]] = {}
    for arrow in diagram.arrows:
        source = arrow.source and diagram.written(arrow.source)
        target = arrow.target and diagram.written(arrow.target)
        if arrow.flow not in hidden and source != target:
            flows.setdefault((source, target), []).append(arrow)
    return flows


def _spaced_places(model: Model, flows: dict[Ends, list[Arrow]]) -> Places:
    links = [(source, target) for source, target in flows if source and target]
    places = places_of(model, links)
    is_long = np.ptp([x for x, _ in places.values()]) > 5
    if is_long and not model.about.columns:
        # It is drawn smaller but its text is not, so the rates need more room between the rows.
        return {name: place * [1, 1.6] for name, place in places.items()}
    return places


def _blank_figure(places: Places) -> tuple["Figure", "Axes", float]:
    """With the inches from one box to the next."""
    centres = np.array(list(places.values()))
    low = centres.min(axis=0) - _BORDER
    high = centres.max(axis=0) + _BORDER
    width, height = high - low
    if width < 9:
        inches = min(1.6, _PAGE_WIDTH / width)
    else:
        inches = 0.9  # any smaller could not be read, so the figure grows wider than a page
    figure, (ax,) = panels(height=inches * height, width=max(_PAGE_WIDTH, inches * width))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.axis("off")
    return figure, ax, inches


def _tints(diagram: Diagram) -> Tints:
    tints: Tints = {frozenset(): _UNINFECTED_TINT}
    unused = itertools.cycle(_TINTS)
    for compartment in diagram.compartments:
        diseases = diagram.carried(compartment)
        if diseases not in tints:
            tints[diseases] = next(unused)
    return tints


def _draw_box(
    ax: "Axes", name: str, place: np.ndarray, tint: str, inches: float, stages: int
) -> None:
    from matplotlib.patches import FancyBboxPatch

    rounding = 0.04  # which Matplotlib adds outside the box
    half = HALF_BOX - rounding
    corner = tuple(place - half)
    width, height = 2 * half
    ax.add_artist(
        FancyBboxPatch(corner, width, height, f"round,pad={rounding}", fc=tint, ec=GREY, zorder=3)
    )
    if len(name) >= 10:  # too long for one line
        name = name.replace("_", "\n", 1)
    text = symbol(name)
    letters = max(visible_length(line) for line in text.split("\n"))
    size = min(12, 58 * inches / letters)  # in points, so that it fits the box
    x, y = place
    ax.text(x, y, text, ha="center", va="center", fontsize=size, zorder=4)
    if stages > 1:
        foot = y - (HALF_BOX[1] - 0.01)
        ax.text(x, foot, f"{stages} stages", ha="center", va="bottom", fontsize=6, zorder=4)


def _add_legend(figure: "Figure", tints: Tints, has_links: bool) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    keys: dict[str, Artist] = {}
    for diseases, tint in tints.items():
        label = " and ".join(sorted(diseases)) or "no disease"
        keys[label] = Patch(fc=tint, ec=GREY)
    keys["infection"] = Line2D([], [], color=RED, lw=INFECTION_WIDTH)
    if has_links:
        keys["drives"] = Line2D([], [], color=GREY, lw=LINK_WIDTH, ls="--")
    legend_below(figure, keys)


def _note_hidden(ax: "Axes", diagram: Diagram, hidden: list[str]) -> None:
    arrows = [arrow for arrow in diagram.arrows if arrow.flow in hidden]
    rates = rate_label(arrows).replace("\n", ", ")
    note = f"Not drawn: {', '.join(hidden)}, from every compartment"
    if diagram.populations:
        note += " of people"
    ax.set_title(f"{plain(note)}, at {rates}", fontsize=8.5, color=GREY, loc="right", y=1)


def draw_diagram(model: Model) -> "Figure":
    diagram = model.diagram
    if len(diagram.shown) > MOST_BOXES:
        raise NotApplicableError(
            f"A diagram of more than {MOST_BOXES} compartments would be unreadable."
        )
    hidden = _background_deaths(diagram)
    flows = _arrows_by_ends(diagram, hidden)
    places = _spaced_places(model, flows)
    figure, ax, inches = _blank_figure(places)

    tints = _tints(diagram)
    for name, place in places.items():
        tint = tints[diagram.carried(diagram.entry[name])]
        _draw_box(ax, name, place, tint, inches, stages=len(diagram.rows(name)))
    left, _ = ax.get_xlim()
    for population in diagram.populations:
        top = max(places[diagram.written(c)][1] for c in population.compartments)
        ax.text(left, top, plain(population.name), rotation=90, va="center", color=GREY, size=8.5)
    has_links = draw_arrows(ax, diagram, places, flows)

    if model.diseases:
        _add_legend(figure, tints, has_links)
    if hidden:
        _note_hidden(ax, diagram, hidden)
    return figure


def model_as_html(model: Model) -> str:
    """For a notebook: a line about the model, and unless it is large, its diagram and equations."""
    parts = [f"<p>{html.escape(repr(model)[1:-1])}</p>"]
    if len(model.compartments) <= MOST_BOXES:
        parts.append(as_image(model.plot()))
        for left, terms in equations(model, MathML()):
            parts.append(f"<p>{mathml_line(left, terms)}</p>")
    return "".join(parts)
