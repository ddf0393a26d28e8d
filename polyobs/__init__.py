"""State estimators whose error is guaranteed, and the polyhedra behind them.

The names in `__all__`, and those of `polyobs.plot`, are public; the other modules are not. Each name is
imported on first use, so that start-up stays quick.
"""

import importlib as _importlib
import typing as _typing

__version__ = "1.0.0"

if _typing.TYPE_CHECKING:
    from polyobs import plot as plot
    from polyobs.certify.analyze import analyze as analyze
    from polyobs.certify.design import Design as Design
    from polyobs.codegen.c_export import export_c as export_c
    from polyobs.contractive.algorithms import algorithm_i as algorithm_i
    from polyobs.contractive.algorithms import algorithm_ii as algorithm_ii
    from polyobs.contractive.contractivity import check_contractivity as check_contractivity
    from polyobs.errors import GapWarning as GapWarning
    from polyobs.errors import InfeasibleError as InfeasibleError
    from polyobs.errors import InputError as InputError
    from polyobs.errors import LimitError as LimitError
    from polyobs.errors import NumericalError as NumericalError
    from polyobs.errors import PolyobsError as PolyobsError
    from polyobs.errors import VerificationError as VerificationError
    from polyobs.files.design_file import load_design as load_design
    from polyobs.files.design_file import save_design as save_design
    from polyobs.files.problem_file import load_problem as load_problem
    from polyobs.files.problem_writer import save_problem as save_problem
    from polyobs.geometry.polyhedron import Polyhedron as Polyhedron
    from polyobs.invariance.controlled import (
        maximal_controlled_invariant_set as maximal_controlled_invariant_set,
    )
    from polyobs.invariance.maximal import maximal_invariant_set as maximal_invariant_set
    from polyobs.invariance.minimal import minimal_invariant_set as minimal_invariant_set
    from polyobs.invariance.reachable import controllable_set as controllable_set
    from polyobs.invariance.reachable import reachable_set as reachable_set
    from polyobs.invariance.subspaces import conditioned_friend as conditioned_friend
    from polyobs.invariance.subspaces import controlled_friend as controlled_friend
    from polyobs.invariance.subspaces import maximal_controlled_subspace as maximal_controlled_subspace
    from polyobs.invariance.subspaces import minimal_conditioned_subspace as minimal_conditioned_subspace
    from polyobs.logs.estimate import estimate_log as estimate_log
    from polyobs.model.nonlinear_problem import NonlinearProblem as NonlinearProblem
    from polyobs.model.parameters import Parameter as Parameter
    from polyobs.model.problem import Problem as Problem
    from polyobs.policies.loop import Policy as Policy
    from polyobs.policies.online_lp import OnlineLpPolicy as OnlineLpPolicy
    from polyobs.reconstruction.deadbeat_synthesis import deadbeat_observer as deadbeat_observer
    from polyobs.reconstruction.lpv_synthesis import lpv_observer as lpv_observer
    from polyobs.reconstruction.lpv_system import LpvSystem as LpvSystem
    from polyobs.simulation.comparison import compare_online as compare_online
    from polyobs.simulation.monte_carlo import monte_carlo as monte_carlo
    from polyobs.synthesis.compare import compare as compare
    from polyobs.synthesis.deadbeat import deadbeat_gain as deadbeat_gain
    from polyobs.synthesis.functional import functional_observer as functional_observer
    from polyobs.synthesis.methods import design as design
    from polyobs.tracking.baselines import ShammaObserver as ShammaObserver
    from polyobs.tracking.baselines import ZonotopicFilter as ZonotopicFilter
    from polyobs.tracking.calibration.calibrate import calibrate as calibrate
    from polyobs.tracking.calibration.report import CalibratedBound as CalibratedBound
    from polyobs.tracking.calibration.report import Calibration as Calibration
    from polyobs.tracking.record import Track as Track
    from polyobs.tracking.smoothing import smooth as smooth
    from polyobs.tracking.tracker import Tracker as Tracker

_HOMES = {
    "certify.analyze": "analyze",
    "certify.design": "Design",
    "errors": (
        "GapWarning InfeasibleError InputError LimitError NumericalError PolyobsError VerificationError"
    ),
    "geometry.polyhedron": "Polyhedron",
    "contractive.algorithms": "algorithm_i algorithm_ii",
    "contractive.contractivity": "check_contractivity",
    "invariance.maximal": "maximal_invariant_set",
    "invariance.controlled": "maximal_controlled_invariant_set",
    "invariance.reachable": "controllable_set reachable_set",
    "invariance.minimal": "minimal_invariant_set",
    "invariance.subspaces": (
        "conditioned_friend controlled_friend maximal_controlled_subspace minimal_conditioned_subspace"
    ),
    "codegen.c_export": "export_c",
    "files.design_file": "load_design save_design",
    "logs.estimate": "estimate_log",
    "files.problem_file": "load_problem",
    "reconstruction.lpv_system": "LpvSystem",
    "files.problem_writer": "save_problem",
    "model.nonlinear_problem": "NonlinearProblem",
    "model.parameters": "Parameter",
    "model.problem": "Problem",
    "policies.loop": "Policy",
    "policies.online_lp": "OnlineLpPolicy",
    "tracking.baselines": "ShammaObserver ZonotopicFilter",
    "tracking.calibration.calibrate": "calibrate",
    "tracking.calibration.report": "CalibratedBound Calibration",
    "tracking.record": "Track",
    "tracking.smoothing": "smooth",
    "tracking.tracker": "Tracker",
    "simulation.comparison": "compare_online",
    "simulation.monte_carlo": "monte_carlo",
    "synthesis.compare": "compare",
    "synthesis.deadbeat": "deadbeat_gain",
    "synthesis.functional": "functional_observer",
    "reconstruction.lpv_synthesis": "lpv_observer",
    "synthesis.methods": "design",
    "reconstruction.deadbeat_synthesis": "deadbeat_observer",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}

if not _typing.TYPE_CHECKING:
    __all__ = sorted(_HOME_OF)

    def __getattr__(name: str) -> object:
        if name == "plot":
            return _importlib.import_module("polyobs.plot")
        if name not in _HOME_OF:
            raise AttributeError(f"module 'polyobs' has no attribute {name!r}")
        value = globals()[name] = getattr(_importlib.import_module(f"polyobs.{_HOME_OF[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return sorted({*__all__, "plot", "__version__"})
