"""The bifurcation diagram, and Rt."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.equilibria.global_behaviour import GlobalBehaviour
from ..analysis.summary import Analysis
from ..errors import NotApplicableError
from ..model.diagram import Diagram
from ..model.topology import carrying_hosts
from .plotting import (
    COLOURS,
    GREY,
    label_time,
    legend_below,
    panels,
    plain,
    plot_bars,
    plot_series,
    short_number,
    title,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..analysis.equilibria.bifurcation import Bifurcation


def _who(diagram: Diagram, disease: str) -> str:
    """Names the carriers who are drawn, if vectors or the like are left out."""
    members = carrying_hosts(diagram)[disease]
    if members == dict(diagram.diseases)[disease]:
        return "carriers"
    if diagram.populations:
        return plain(f"infected {diagram.home(members[0]) or 'people'}")
    names = list(dict.fromkeys(map(diagram.written, members)))
    return plain(f"carriers in {', '.join(names[:3])}{', ...' if names[3:] else ''}")


def plot_bifurcation(result: "Bifurcation") -> "Figure":
    from matplotlib.lines import Line2D

    model = result.model
    figure, axes = panels(len(model.diseases), columns=2, height=3.2)
    kinds = list(dict.fromkeys(tuple(branch["diseases"]) for branch in result.branches))
    colours = {
        kind: COLOURS[(i - 1) % len(COLOURS)] if kind else GREY for i, kind in enumerate(kinds)
    }
    keys = {" and ".join(k) or "disease-free": Line2D([], [], color=c) for k, c in colours.items()}
    keys |= {
        "stable": Line2D([], [], color="black"),
        "unstable": Line2D([], [], color="black", ls="--"),
    }
    marks = {
        "fold": ("s", result.folds),
        "Hopf point": ("D", result.hopf),
        "invasion": ("^", [entry["value"] for entry in result.invasions]),
    }
    for ax, (disease, members) in zip(axes, carrying_hosts(model.diagram).items(), strict=True):
        for branch in result.branches:
            x, growth = np.array(branch["values"]), np.array(branch["growth"])
            y = np.sum([branch["state"][name] for name in model.diagram.columns(members)], axis=0)
            stable = growth[:-1] + growth[1:] < 0
            for run in np.split(np.arange(len(stable)), np.flatnonzero(np.diff(stable)) + 1):
                if len(run):
                    part, style = slice(run[0], run[-1] + 2), "-" if stable[run[0]] else "--"
                    ax.plot(
                        x[part],
                        y[part],
                        style,
                        color=colours[tuple(branch["diseases"])],
                        lw=1.6,
                        zorder=2 + stable[run[0]] / 2,
                    )
            for label, (marker, values) in marks.items():
                if (here := np.isin(x, values)).any():
                    (keys[label],) = ax.plot(
                        x[here], y[here], marker, color="black", ms=5, zorder=3
                    )
        if values := [threshold["value"] for threshold in result.thresholds]:
            (keys["R0 = 1"],) = ax.plot(
                values, np.zeros(len(values)), "o", color="black", mfc="white", zorder=3
            )
        title(ax, disease)
        ax.set_xlabel(plain(result.parameter), fontsize=9)
        ax.set_ylabel(f"{_who(model.diagram, disease)} at equilibrium", fontsize=9)
        ax.yaxis.set_major_formatter(short_number)
    legend_below(figure, keys)
    return figure


def plot_rt(times: np.ndarray, numbers: Mapping[str, ArrayLike], unit: str) -> "Figure":
    figure = plot_series(times, numbers, unit, ylabel="Rt", columns=2)
    for ax in figure.axes:
        ax.axhline(1, color=GREY, lw=0.8, ls=":")
    return figure


def plot_global_behaviour(behaviour: GlobalBehaviour) -> "Figure":
    figure, axes = panels(len(behaviour.model.diseases), columns=2, height=3)
    columns, keys = list(behaviour.equilibria[0].state), {}
    for ax, (disease, members) in zip(
        axes, carrying_hosts(behaviour.model.diagram).items(), strict=True
    ):
        carrying = behaviour.states[
            1:, np.isin(columns, behaviour.model.diagram.columns(members))
        ].sum(axis=1)
        for line, end in zip(carrying.T, behaviour.reached, strict=True):
            label = (
                "not settled"
                if end is None
                else f"to equilibrium {end + 1} ({behaviour.equilibria[end].kind})"
            )
            colour = GREY if end is None else COLOURS[end % len(COLOURS)]
            (keys[label],) = ax.loglog(behaviour.times[1:], line, color=colour, lw=0.6, alpha=0.6)
        ax.set_ylim(1e-10 * np.nanmax(carrying), 2 * np.nanmax(carrying))
        ax.set_ylabel(_who(behaviour.model.diagram, disease), fontsize=9)
        title(ax, disease)
        label_time(ax, behaviour.times, behaviour.model.time_unit)
    legend_below(figure, keys)
    return figure


def plot_elasticities(analysis: Analysis) -> "Figure":
    if analysis.r0_note:
        raise NotApplicableError(f"There are no elasticities to draw. {analysis.r0_note}")
    shown = {name: value for name, value in analysis.r0_elasticities.items() if abs(value) > 1e-9}
    return plot_bars(shown, "elasticity of R0")
