import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from coinfect_jax.display.margins import fix_margins
from coinfect_jax.display.plotting import plot_bars, plot_series

LONG = "a_very_long_compartment_name_indeed"
DAYS = np.arange(700)
LINES = DAYS[:, None] * np.arange(1, 11)
SERIES = {LONG: LINES * 1e-9, "I": LINES * 1e4, "R": -LINES, "Q": LINES, "Z": LINES * 1e12}
GROUPS = [f"age group number {i}" for i in range(10)]


@pytest.mark.parametrize(
    "draw",
    [
        lambda: plot_series(DAYS, SERIES, "day", GROUPS, ylabel="size"),
        lambda: plot_series(np.datetime64("2020-03-01") + DAYS, SERIES, "day", GROUPS),
        lambda: plot_bars({LONG: 1e7, "b": -3e6}, "change"),
    ],
)
def test_labels_stay_inside_the_figure_and_clear_of_other_panels(draw):
    figure = fix_margins(draw())
    assert figure.get_layout_engine() is None
    FigureCanvasAgg(figure).draw()
    boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.legends)]
    for box in boxes:
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
