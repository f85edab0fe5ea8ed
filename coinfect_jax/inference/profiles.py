"""Profile likelihoods, and the intervals that they give."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import interpolate, stats

from ..errors import InputError, listing, unknown, warn
from ..support import runtime
from ..support.document import Location
from ..support.files import PathLike, staged, to_csv, to_json
from ..support.progress import Progress
from .fit_result import Fit
from .modes import energy_of
from .optimise import Minimum, Objective, minimise
from .scores import points_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = 1
_REACH = 12.0  # on the log or logit scale: beyond this an interval counts as open


@dataclass(frozen=True, eq=False)
class Profiles:
    """For each parameter, `estimate`, `low` and `high`. An end that the data leave open is None."""

    level: float
    intervals: dict[str, dict[str, Any]]
    curves: "pd.DataFrame"  # parameter, value, and the rise of the negative log-likelihood
    warnings: list[str]

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame([{"parameter": name, **row} for name, row in self.intervals.items()])

    def plot(self) -> "Figure":
        from ..display.inference_figures import plot_profiles

        return plot_profiles(self)

    def save(self, folder: PathLike) -> None:
        """Write `profiles.json` and `profiles.csv`."""
        stored = {
            "format": FORMAT,
            "level": self.level,
            "intervals": self.intervals,
            "warnings": self.warnings,
        }
        with staged(folder) as scratch:
            (scratch / "profiles.json").write_text(to_json(stored), encoding="utf-8")
            (scratch / "profiles.csv").write_text(to_csv(self.curves), encoding="utf-8")


def _side(
    objective: Objective, best: Minimum, i: int, sign: int, height: float
) -> list[tuple[float, float, bool]]:
    """Steps away from the best value, with the others refitted: position, rise, and convergence."""
    others = np.arange(len(best.z)) != i
    covariance = np.linalg.inv(best.hessian + 1e-3 * np.eye(len(best.z)))
    step, trend = (
        0.55 * np.sqrt(np.clip(covariance[i, i], 1e-16, 1.0)),
        covariance[i] / covariance[i, i],
    )
    z, hessian, rise, points = best.z, best.hessian[np.ix_(others, others)], 0.0, []
    for _ in range(40):
        guess = z + sign * step * trend

        def rest(x: np.ndarray, held: float = guess[i]) -> tuple[float, np.ndarray]:
            value, gradient = objective(np.insert(x, i, held))
            return value, gradient[others]

        start = min(guess[others], z[others], key=lambda x: rest(x)[0])
        if others.any():
            found = minimise(rest, start, max_iterations=300, hessian=hessian)
        else:
            found = Minimum(start, rest(start)[0], hessian, True, 0)
        climb = np.sqrt(2 * max(found.value - best.value, 0)) - np.sqrt(2 * max(rise, 0))
        if climb > 0.9:
            step /= 2.5
            continue
        moved = np.insert(found.z, i, guess[i])
        z, trend, hessian, rise = (
            moved,
            (moved - z) / (sign * step),
            found.hessian,
            found.value - best.value,
        )
        points.append((z[i], rise, found.converged))
        if rise > height or (sign * (z[i] - best.z[i]) > _REACH and sign * z[i] > 0):
            break
        step = min(step * np.clip(0.55 / max(climb, 1e-3), 0.7, 2), 3.0)
    return points


def _crossing(
    centre: float, points: list[tuple[float, float, bool]], height: float
) -> float | None:
    if not points or points[-1][1] <= height:
        return None
    places, rises = np.array([(centre, 0.0), *(point[:2] for point in points)]).T
    roots = np.sqrt(np.maximum(rises, 0))
    rising = roots < np.minimum.accumulate(np.append(roots, np.inf)[::-1])[::-1][1:]
    return float(interpolate.pchip_interpolate(roots[rising], places[rising], np.sqrt(height)))


def profile(
    fit: Fit,
    parameters: Sequence[str] | None = None,
    *,
    level: float = 0.95,
    progress: bool = False,
) -> Profiles:
    """Hold each parameter at a run of values and refit the others. By default, all but walks.

    Priors only bound the values. The steps of random walks keep their penalty.
    """
    import pandas as pd

    problem = fit.known_study.problem
    if not 0 < Location("level").real(level) < 1:
        raise InputError("level: expected a number between 0 and 1, such as 0.95.")
    labels = {u.name: u.labels for u in problem.unknowns} | {
        label: [label] for label in problem.labels
    }
    wanted = [u.name for u in problem.unknowns if not u.knots] if parameters is None else parameters
    names = []
    for name in Location("parameters").strings(wanted):
        if name not in labels:
            raise InputError(unknown("estimated parameter", name, labels))
        names += labels[name]
    if not names:
        raise InputError(
            "There is nothing to profile. Name an estimated parameter, or a walk's knot."
        )
    objective, height = energy_of(problem, -1), stats.chi2.ppf(level, 1) / 2
    start = np.clip(problem.vector(fit.point), -700, 700)
    best = minimise(objective, start, max_iterations=3000)
    tasks = [(problem.labels.index(name), sign) for name in names for sign in (-1, 1)]
    with Progress("Profiling", len(tasks), progress) as bar:
        sides = []
        for side in runtime.in_threads(lambda task: _side(objective, best, *task, height), tasks):
            sides.append(side)
            bar.advance()

    def values(i: int, places: list[float]) -> list[float]:
        points = points_of(
            problem, np.where(np.arange(len(start)) == i, np.array(places)[:, None], 0.0)
        )
        return np.hstack([points[u.name].reshape(len(places), -1) for u in problem.unknowns])[
            :, i
        ].tolist()

    intervals, curves, doubtful = {}, [], []
    for name, (i, _), below, above in zip(names, tasks[::2], sides[::2], sides[1::2], strict=True):
        places, rises, settled = zip(
            *below[::-1], (best.z[i], 0.0, best.converged), *above, strict=True
        )
        curves.append(
            pd.DataFrame({"parameter": name, "value": values(i, list(places)), "rise": rises})
        )
        ends = [best.z[i], *(_crossing(best.z[i], side, height) for side in (below, above))]
        natural = [None if end is None else values(i, [end])[0] for end in ends]
        intervals[name] = dict(zip(("estimate", "low", "high"), natural, strict=True))
        doubtful += [name] * (min(rises) < -0.05 or not all(settled))
    notes = []
    if open_ended := [name for name, row in intervals.items() if None in row.values()]:
        notes.append(
            f"The data alone do not bound {listing(open_ended)} on both sides, within the prior's range."
        )
    if doubtful:
        notes.append(
            f"The profile of {listing(doubtful)} found a better fit, or did not converge at every value, "
            "so its interval may be wrong. Fit again with more starts."
        )
    for note in notes:
        warn(note)
    return Profiles(level, intervals, pd.concat(curves, ignore_index=True), notes)
