"""Markov decision processes on sparse matrices, with proven bounds.

Names are imported on first use, which keeps ``import mdpsolve`` and ``mdpsolve --help`` instant.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    pass

_HOMES = {
    "analysis.comparison": "Comparison compare",
    "analysis.evaluation": "Evaluation",
    "analysis.policy_spec": "make_policy",
    "analysis.simulation": "Simulation simulate",
    "policies.fluid": "FluidRoute fluid_route",
    "analysis.recheck": "recheck",
    "analysis.result": "Cost Optimum",
    "analysis.truncated": "appendix_f",
    "api": "evaluate solve",
    "models.events": "Event EventModel",
    "solvers.constrained": "Constraint",
    "solvers.solution": "Solution",
    "validation.finding": "Finding",
    "validation.search": "SearchResult find_counterexamples",
    "validation.verification": "verify",
    "validation.study.definition": "Study",
    "validation.study.run": "StudyResult run_study",
    "budget": "Progress",
    "errors": "ConvergenceError InputError",
    "models.layouts": "complete_graph lattice two_clusters",
    "models.network": "DemandPoint Edge Network",
    "models.state_space": "State",
    "policies.policy": "Decision Policy",
    "solvers.chain": "MarkovChain",
    "solvers.mdp": "MDP",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name in ("gallery", "conjectures"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
