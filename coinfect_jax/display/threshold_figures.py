"""Figures of Rt, of elasticities, and of where runs lead."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.equilibria.global_behaviour import GlobalBehaviour
from ..analysis.summary import Analysis
from ..core.model import Model
from ..core.topology import carrying_hosts
from ..errors import NotApplicableError
from .labels import phrase, plain, symbol, unit_of
from .plotting import (
    BLUE,
    COLOURS,
    DASHES,
    GREY,
    draw_bars,
    label_time,
    legend_below,
    panels,
    plot_series,
    short_number,
    title,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..analysis.equilibria.phase_portrait import PhasePortrait


def carriers_label(model: Model, disease: str) -> str:
    """Says who is drawn, since vectors or the like are left out."""
    unit = unit_of(model, carrying_hosts(model.diagram)[disease][0])
    return "infected share" if unit.startswith("share") else f"infected {unit}"


def plot_rt(times: np.ndarray, numbers: Mapping[str, ArrayLike], unit: str) -> "Figure":
    figure = plot_series(times, numbers, unit, ylabel=symbol("Rt"), columns=2)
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
            (keys[label],) = ax.loglog(
                behaviour.times[1:],
                line,
                color=colour,
                ls=DASHES[(end or 0) % len(DASHES)],
                lw=0.6,
                alpha=0.6,
            )
        ax.set_ylim(1e-10 * np.nanmax(carrying), 2 * np.nanmax(carrying))
        ax.set_ylabel(plain(carriers_label(behaviour.model, disease)), fontsize=9)
        title(ax, disease)
        label_time(ax, behaviour.times, behaviour.model.time_unit)
    legend_below(figure, keys)
    return figure


def plot_elasticities(analysis: Analysis) -> "Figure":
    if analysis.r0_note:
        raise NotApplicableError(f"There are no elasticities to draw. {analysis.r0_note}")
    return plot_elasticity_bars(analysis.r0_elasticities, analysis.r0_elasticities_by_disease)


def plot_elasticity_bars(
    whole: Mapping[str, float], by_disease: Mapping[str, Mapping[str, float]], kind: str = ""
) -> "Figure":
    """With several diseases a panel for each, since the whole model's R0 often feels only one."""
    tables = {
        heading: {name: value for name, value in table.items() if abs(value) > 1e-6}
        for heading, table in (by_disease if len(by_disease) > 1 else {"": whole}).items()
    }
    height = 0.6 + 0.24 * max(map(len, tables.values()))
    figure, axes = panels(len(tables), columns=2, height=height)
    for ax, (disease, values) in zip(axes, tables.items(), strict=True):
        draw_bars(ax, values, phrase(f"elasticity of {kind}", symbol("R0")))
        title(ax, disease and f"{disease} alone")
    return figure


def plot_phase_portrait(portrait: "PhasePortrait") -> "Figure":
    figure, (ax,) = panels(height=4.2, width=6.4)
    keys, scale = {}, np.ptp(portrait.paths, axis=(0, 1)) + 1e-300
    for k, path in enumerate(portrait.paths):
        label, colour = ("other starts", GREY) if k else ("the model's own run", BLUE)
        (keys[label],) = ax.plot(*path.T, color=colour, lw=0.7 if k else 2, zorder=2 + (not k))
        along = np.hypot(*(np.diff(path, axis=0) / scale).T).cumsum()
        if along[-1] > 0.05:
            i = int(np.searchsorted(along, min(0.2, along[-1] / 2)))
            head = {"arrowstyle": "-|>", "color": colour, "lw": 0.7, "shrinkA": 0, "shrinkB": 0}
            ax.annotate("", path[i + 1], path[i], arrowprops=head)
    for point, is_stable in portrait.equilibria:
        label = f"{'stable' if is_stable else 'unstable'} equilibrium"
        face = "black" if is_stable else "white"
        (keys[label],) = ax.plot(*point, "o", color="black", mfc=face, zorder=4, clip_on=False)
    for axis, name in ((ax.xaxis, portrait.x), (ax.yaxis, portrait.y)):
        unit = unit_of(portrait.model, name)
        axis.set_label_text(phrase(symbol(name), unit and f" ({unit})"), fontsize=9)
        axis.set_major_formatter(short_number)
    legend_below(figure, keys)
    return figure
