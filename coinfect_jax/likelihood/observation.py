"""One series of data, and what the model says that it should be."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..model.expression import Expr
from ..surveillance.series import Series


@dataclass(frozen=True, eq=False)
class Observation:
    name: str
    description: str
    series: Series  # the rows that are used
    mean: Expr
    noise: str
    noise_parameter: Expr
    start: np.ndarray  # of each row, in the model's time
    stop: np.ndarray
    path: Path | None

    @property
    def is_stock(self) -> bool:
        return self.series.kind == "prevalence"

    @property
    def title(self) -> str:
        return (self.description or self.name) + (
            " (simulated data)" if self.series.simulated else ""
        )
