"""Exact analysis, fitting and sweeps of co-infection models, from one transmission diagram."""

import importlib
from typing import Any

from .support import runtime as _runtime

__version__ = "0.1.0"

_runtime.configure()

# Each name is imported on first use, so that `coinfect --help` does not wait for JAX.
_PUBLIC = {
    "errors": "CoinfectError CoinfectWarning ComputationError InputError NotApplicableError",
    "model.catalogue": "builtin_names",
    "exchange.sbml_out": "to_sbml",
    "loading": "build combine load",
    "model.model": "Model",
    "model.schedule": "Schedule",
    "solve.run": "Run plot_runs simulate",
    "solve.stochastic": "simulate_stochastic",
    "solve.ensemble": "Ensemble",
    "solve.sensitivity": "plot_sensitivities rank_parameters sensitivities",
    "analysis.reproduction": "disease_free_state r0 r0_elasticities",
    "analysis.summary": "Analysis analyse",
    "analysis.equilibrium": "Equilibrium equilibria",
    "analysis.invasion": "rt submodel",
    "analysis.scans": "critical_values r0_grid",
    "analysis.branches": "Bifurcation bifurcation",
    "analysis.basins": "GlobalBehaviour global_behaviour",
    "analysis.formula_check": "FormulaCheck check_r0",
    "analysis.paper": "to_latex",
    "plotting": "plot_contours",
    "surveillance.series": "Series read_series",
    "study.load": "build_study load_study",
    "study.study": "Study",
    "inference.fitting": "fit",
    "inference.fit_result": "Fit load_fit",
    "inference.sampling": "sample",
    "inference.posterior": "Posterior compare load_posterior",
    "inference.predictive": "prior_predictive",
    "inference.profiles": "Profiles profile",
    "sweeps.trajectories": "sweep",
    "sweeps.running": "sweep_study",
    "sweeps.result": "Sweep load_sweep",
    "planning.optimum": "control",
    "planning.plan": "Plan",
    "report.custom": "Report",
    "report.assembly": "Results run",
}
_MODULES = {name: module for module, names in _PUBLIC.items() for name in names.split()}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
