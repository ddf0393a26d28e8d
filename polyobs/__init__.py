"""State estimators whose error is guaranteed, and the polyhedra behind them."""

from importlib import import_module
from typing import Any

__version__ = "1.0.0"

_HOMES = {
    "errors": "PolyobsError InputError InfeasibleError LimitError NumericalError VerificationError GapWarning",
    "geometry.polyhedron": "Polyhedron",
    "model.problem": "Problem",
    "model.lpv": "LpvSystem",
    "invariance.contractivity": "check_contractivity",
    "invariance.algorithms": "algorithm_i algorithm_ii",
    "invariance.minimal": "minimal_invariant_set",
    "invariance.maximal": "maximal_invariant_set maximal_controlled_invariant_set",
    "invariance.subspaces": "minimal_conditioned_subspace maximal_controlled_subspace conditioned_friend controlled_friend",
    "policies.loop": "Policy",
    "certify.design": "Design",
    "certify.analyze": "analyze",
    "synthesis.methods": "design",
    "synthesis.deadbeat": "deadbeat_gain",
    "synthesis.nonlinear": "deadbeat_observer",
    "synthesis.functional": "functional_observer",
    "synthesis.lpv": "lpv_observer",
    "simulation.monte_carlo": "monte_carlo",
    "io.problem_file": "load_problem",
    "io.logs": "estimate_log",
    "io.design_file": "save_design load_design",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"polyobs.{home}"), name)
    raise AttributeError(name)
