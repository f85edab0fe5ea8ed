"""The bifurcation diagram, and Rt."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..plotting import COLOURS, GREY, legend_below, panels, plain, plot_series, short_number, title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .branches import Bifurcation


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
    for ax, (disease, members) in zip(axes, model.diseases.items(), strict=True):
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
        ax.set_ylabel("carriers at equilibrium", fontsize=9)
        ax.yaxis.set_major_formatter(short_number)
    legend_below(figure, list(keys.values()), list(keys))
    return figure


def plot_rt(times: Any, numbers: Mapping[str, Any], unit: str, bands: Any = None) -> "Figure":
    figure = plot_series(times, numbers, unit, bands=bands, ylabel="Rt", columns=2)
    for ax in figure.axes:
        ax.axhline(1, color=GREY, lw=0.8, ls=":")
    return figure
