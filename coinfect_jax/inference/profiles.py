"""Profile likelihoods, and the intervals that they give."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import numpy as np
from scipy.special import gammaincinv

from ..errors import InputError, listing, quote, unknown, warn
from ..likelihood.problem import Target
from ..support import runtime
from ..support.backends import display
from ..support.document import Location
from ..support.files import PathLike, to_csv, to_json
from ..support.progress import Progress
from ..support.results import MadeFrom, publishing
from .fit_result import Fit
from .modes import energy_of
from .optimise import Minimum, Objective, minimise
from .scores import points_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = 1
_STORED = ("level", "intervals", "warnings", "made_from")
_REACH = 12.0  # on the log or logit scale: beyond this an interval counts as open


class Interval(TypedDict):
    """A confidence interval. An end that the data leave open is None."""

    estimate: float
    low: float | None
    high: float | None


class _Step(NamedTuple):
    place: float  # on the log or logit scale
    rise: float  # of the negative log-likelihood above its least
    converged: bool


@dataclass(frozen=True, eq=False)
class Profiles:
    """Profile likelihoods, and the confidence intervals that they give.

    Attributes:
        level: The confidence level.
        intervals: For each parameter, `estimate`, `low` and `high`. An end that the data leave
            open is None.
        curves: A row for each step: `parameter`, `value`, and the `rise` of the negative
            log-likelihood above its least.
        warnings: What needs a second look.
        made_from: Digests of the model, the priors and the data, by which a changed study is noticed.
    """

    level: float
    intervals: dict[str, Interval]
    curves: "pd.DataFrame"
    warnings: list[str]
    made_from: MadeFrom | None = None

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each parameter: `parameter`, `estimate`, `low`, `high`."""
        import pandas as pd

        return pd.DataFrame([{"parameter": name, **row} for name, row in self.intervals.items()])

    def plot(self) -> "Figure":
        """A panel for each parameter's profile."""
        return display.plot_profiles(self)

    def save(self, folder: PathLike) -> None:
        """Write `profiles.json` and `profiles.csv`, both or neither.

        Args:
            folder: Where they go. It is made if need be.

        Raises:
            InputError: The folder cannot be written.
        """
        stored = {"format": FORMAT} | {key: getattr(self, key) for key in _STORED}
        with publishing(folder) as scratch:
            (scratch / "profiles.json").write_text(to_json(stored), encoding="utf-8")
            (scratch / "profiles.csv").write_text(to_csv(self.curves), encoding="utf-8")


def _side(objective: Objective, best: Minimum, i: int, sign: int, height: float) -> list[_Step]:
    """Steps away from the best value, with the others refitted at each."""
    others = np.arange(len(best.z)) != i
    covariance = np.linalg.inv(best.hessian + 1e-3 * np.eye(len(best.z)))
    step = 0.55 * np.sqrt(np.clip(covariance[i, i], 1e-16, 1.0))
    trend = covariance[i] / covariance[i, i]
    z, hessian = best.z, best.hessian[np.ix_(others, others)]
    rise = 0.0
    points = []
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
        trend = (moved - z) / (sign * step)
        z, hessian = moved, found.hessian
        rise = found.value - best.value
        points.append(_Step(z[i], rise, found.converged))
        if rise > height or (sign * (z[i] - best.z[i]) > _REACH and sign * z[i] > 0):
            break
        step = min(step * np.clip(0.55 / max(climb, 1e-3), 0.7, 2), 3.0)
    return points


def _crossing(centre: float, points: list[_Step], height: float) -> float | None:
    from scipy import interpolate

    if not points or points[-1].rise <= height:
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
    """Profile likelihoods: hold each parameter at a run of values, and refit the others.

    Priors only bound the values. The steps of random walks keep their penalty.

    Args:
        fit: A fit, with its study.
        parameters: Unknowns, or single entries of them. By default, all but random walks.
        level: The confidence level of the likelihood-ratio intervals.
        progress: Show progress on standard error.

    Returns:
        The curves and intervals. It warns of an interval that is open or doubtful.

    Raises:
        InputError: A name is not estimated, or `level` is not between 0 and 1.
    """
    import pandas as pd

    problem = fit.known_study.problem.with_walks(fit.point)
    if not 0 < Location("level").real(level) < 1:
        raise InputError("level: expected a number between 0 and 1, such as 0.95.")
    labels = {u.name: u.labels for u in problem.unknowns}
    labels |= {label: [label] for label in problem.labels}
    tied = [u for u in problem.unknowns if not u.in_model]
    usual = [u.name for u in problem.unknowns if not u.knots and u.in_model]
    wanted = usual if parameters is None else parameters
    names = []
    for name in Location("parameters").strings(wanted):
        if name not in labels:
            raise InputError(unknown("estimated parameter", name, labels))
        if any(name in (u.name, *u.labels) for u in tied):
            raise InputError(
                f"{quote(name)} has no profile: weekdays cannot move alone, and a walk's step has "
                "no joint maximum. Use its standard error, or sample."
            )
        names += labels[name]
    if not names:
        raise InputError(
            "There is nothing to profile. Name an estimated parameter, or a walk's knot."
        )
    objective = energy_of(problem, Target.LIKELIHOOD)
    height = gammaincinv(0.5, level)  # half the quantile of chi-squared with 1 degree of freedom
    start = np.clip(problem.vector(fit.point), -700, 700)
    best = minimise(objective, start, max_iterations=3000)
    tasks = [(problem.labels.index(name), sign) for name in names for sign in (-1, 1)]
    with Progress("Profiling", len(tasks), progress) as bar:
        sides = []
        for side in runtime.in_threads(lambda task: _side(objective, best, *task, height), tasks):
            sides.append(side)
            bar.advance()

    def values(i: int, places: list[float]) -> list[float]:
        z = np.zeros((len(places), len(start)))
        z[:, i] = places
        points = points_of(problem, z)
        table = np.hstack([points[u.name].reshape(len(places), -1) for u in problem.unknowns])
        return table[:, i].tolist()

    def end(i: int, side: list[_Step]) -> float | None:
        place = _crossing(best.z[i], side, height)
        return None if place is None else values(i, [place])[0]

    intervals, curves, doubtful = {}, [], []
    for name, (i, _), below, above in zip(names, tasks[::2], sides[::2], sides[1::2], strict=True):
        places, rises, settled = zip(
            *below[::-1], (best.z[i], 0.0, best.converged), *above, strict=True
        )
        curves.append(
            pd.DataFrame({"parameter": name, "value": values(i, list(places)), "rise": rises})
        )
        estimate = values(i, [best.z[i]])[0]
        intervals[name] = Interval(estimate=estimate, low=end(i, below), high=end(i, above))
        if min(rises) < -0.05 or not all(settled):
            doubtful.append(name)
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
    return Profiles(level, intervals, pd.concat(curves, ignore_index=True), notes, fit.made_from)
