"""The bifurcation diagram."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..analysis.equilibria.branches import Bifurcation, Branch, check_compartments
from ..analysis.reproduction.scans import r0_many
from ..core.topology import carrying_hosts
from ..errors import NotApplicableError, quote
from ..support.document import Location
from .labels import parameter_label, phrase, plain, symbol, unit_of
from .plotting import COLOURS, GREY, SMALL, legend_below, panels, short_number, title
from .threshold_figures import carriers_label
from .threshold_text import branch_label

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = {"fold": "s", "Hopf point": "D", "invasion": "^"}


def _draw_branch(ax: "Axes", x: np.ndarray, y: np.ndarray, branch: Branch, colour: str) -> None:
    growth = np.array(branch["growth"])
    stable = growth[:-1] + growth[1:] < 0
    for run in np.split(np.arange(len(stable)), np.flatnonzero(np.diff(stable)) + 1):
        if len(run):
            part = slice(run[0], run[-1] + 2)
            if stable[run[0]]:
                ax.plot(x[part], y[part], color=colour, lw=1.8, zorder=2.5)
            else:  # White gaps keep dashes that overlap from adding up to a solid line.
                ax.plot(x[part], y[part], "--", color=colour, gapcolor="white", lw=1.4, zorder=2)


def _number_branches(ax: "Axes", curves: list[tuple[np.ndarray, np.ndarray]]) -> None:
    """Each at its highest point. Those that share one are listed together."""
    spans = [np.ptp(limits) or 1.0 for limits in (ax.get_xlim(), ax.get_ylim())]
    places: dict[tuple[int, int], tuple[tuple[float, float], list[str]]] = {}
    for number, (x, y) in enumerate(curves, 1):
        i = np.lexsort((x, np.round(y / spans[1], 6)))[-1]
        cell = round(16 * x[i] / spans[0]), round(16 * y[i] / spans[1])
        places.setdefault(cell, ((x[i], y[i]), []))[1].append(str(number))
    for point, numbers in places.values():
        text = ", ".join(numbers)
        ax.annotate(text, point, (0, 3), textcoords="offset points", ha="right", size=SMALL)


def _across(result: Bifurcation, against: str) -> Callable[[Sequence[float]], np.ndarray]:
    if Location("against").choice(against, ("parameter", "r0")) == "parameter":
        return np.array
    return lambda values: r0_many(result.model, {result.parameter: np.array(values)}, result.at)[0]


def plot_bifurcation(result: Bifurcation, compartments: Sequence[str], against: str) -> "Figure":
    from matplotlib.lines import Line2D

    model, across = result.model, _across(result, against)
    check_compartments(model, compartments)
    shown = [(symbol(c), (c,), unit_of(model, c)) for c in compartments] or [
        (plain(disease), members, carriers_label(model, disease))  # type: ignore[misc]
        for disease, members in carrying_hosts(model.diagram).items()
    ]
    figure, axes = panels(len(shown), columns=2, height=3.2)
    kinds = [branch_label(branch) for branch in result.branches]
    colours = {kinds[0]: GREY}  # the disease-free branch
    for kind in kinds:
        colours.setdefault(kind, COLOURS[(len(colours) - 1) % len(COLOURS)])
    keys: dict[str, Artist] = {}
    for kind, colour in colours.items():
        numbers = [str(number) for number, own in enumerate(kinds, 1) if own == kind]
        keys[f"{', '.join(numbers)}: {kind}"] = Line2D([], [], color=colour)
    keys["stable"], keys["unstable"] = (Line2D([], [], color="black", ls=ls) for ls in ("-", "--"))
    xs = [across(branch["values"]) for branch in result.branches]
    if against == "r0" and not np.nanmax(xs[0]) - np.nanmin(xs[0]) > 1e-9 * np.nanmax(xs[0]):
        raise NotApplicableError(
            f"R0 does not change with {quote(result.parameter)}. Draw against the parameter instead."
        )
    special = {"fold": result.folds, "Hopf point": result.hopf}
    special["invasion"] = [entry["value"] for entry in result.invasions]
    critical = [threshold["value"] for threshold in result.thresholds]
    for ax, (heading, members, unit) in zip(axes, shown, strict=True):
        columns = model.diagram.columns(members)
        ys = [np.sum([b["state"][name] for name in columns], axis=0) for b in result.branches]
        for number, (branch, x, y) in enumerate(zip(result.branches, xs, ys, strict=True), 1):
            _draw_branch(ax, x, y, branch, colours[branch_label(branch)])
            for name, values in special.items():
                if (here := np.isin(branch["values"], values)).any():
                    label = name if name == "invasion" else f"{name} on {number}"
                    face = "white" if name == "Hopf point" else "black"
                    (keys[label],) = ax.plot(
                        x[here], y[here], _MARKERS[name], color="black", mfc=face, ms=5, zorder=3
                    )
        if critical:
            order = np.argsort(free := result.branches[0]["values"])
            heights = np.interp(critical, np.array(free)[order], ys[0][order])
            (keys[phrase(symbol("R0"), " = 1")],) = ax.plot(
                across(critical), heights, "o", color="black", mfc="white", zorder=3
            )
        ax.margins(y=0.09)
        _number_branches(ax, list(zip(xs, ys, strict=True)))
        title(ax, heading)
        varied = phrase(symbol("R0"), ", as ", symbol(result.parameter), " varies")
        ax.set_xlabel(
            varied if against == "r0" else parameter_label(model, result.parameter), size=9
        )
        ax.set_ylabel(plain(unit), fontsize=9)
        ax.yaxis.set_major_formatter(short_number)
        ax.xaxis.set_major_formatter(short_number)
        ax.locator_params(axis="x", nbins=5)
    legend_below(figure, keys)
    return figure
