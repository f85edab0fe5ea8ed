"""The values that sweeps and plans start from: a study's estimates, or draws that stand for them."""

from pathlib import Path

import numpy as np

from ..errors import ComputationError, InputError, warn
from ..inference.fit_result import Fit
from ..inference.fitting import fit as find_fit
from ..inference.posterior import Posterior, load_posterior
from ..inference.predictive import prior_points
from ..inference.sampling import laplace_points, mark_of, sample
from ..model.model import Model
from ..study.study import Study
from ..support.files import PathLike


class Knowledge:
    """Fits or samples only when asked, and only once. A posterior already in `out` is used again."""

    def __init__(
        self,
        study: Study,
        fit: Fit | None,
        posterior: Posterior | None,
        out: PathLike | None,
        progress: bool,
    ) -> None:
        self._study, self._fit, self._posterior, self._out, self._progress = (
            study,
            fit,
            posterior,
            out,
            progress,
        )

    def model(self) -> Model:
        """At the estimates, if the study has data and unknowns."""
        if not self._study.can_be_fitted:
            return self._study.model
        self._fit = self._fit or find_fit(self._study, progress=self._progress)
        if not self._fit.converged:
            raise ComputationError(
                "The fit did not converge, so nothing can be built on its estimates."
            )
        return self._study.model_at(self._fit.point)

    def _stored(self) -> Posterior | None:
        if self._out is None or not (Path(self._out) / "posterior.json").exists():
            return None
        try:
            stored = load_posterior(self._out, self._study)
        except InputError:
            return None
        return (
            stored
            if stored.options.get("fingerprint") == mark_of(self._study, self._study.sample_options)
            else None
        )

    def draws(
        self, count: int, seed: int, *, exact: bool = False
    ) -> tuple[dict[str, np.ndarray], str]:
        """Draws of the unknowns, and where they are from.

        With data: the posterior, if `exact` or the study has `[sample]`, and otherwise the Laplace
        approximation round the fit. Without data: the priors.
        """
        study = self._study
        if not study.can_be_fitted:
            if exact:
                raise study.place.error(
                    "a posterior needs [estimate] and [observe]. Add them, or choose another design."
                )
            return prior_points(study, count, np.random.default_rng(seed)), "the priors"
        posterior = self._posterior or self._stored()
        if posterior is None and (exact or study.asks_to_sample):
            posterior = sample(study, fit=self._fit, out=self._out, progress=self._progress)
        elif posterior is None:
            self.model()
            warn(
                "The draws come from the Laplace approximation round the fit. For the posterior itself, add [sample]."
            )
            return laplace_points(
                study, self._fit, count, seed
            ), "the Laplace approximation round the fit"
        if posterior.method == "nuts" and not posterior.converged:
            warn(
                "The draws come from a posterior that did not converge, so do not trust what is built on them."
            )
        if posterior.options["hold_out"]:
            warn(
                "The draws come from a posterior that has not seen the held-out rows. Drop hold_out to use them."
            )
        source = (
            "the posterior"
            if posterior.method == "nuts"
            else "the Laplace approximation round the fit"
        )
        return posterior.points(count, study), source
