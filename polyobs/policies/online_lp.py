"""Dórea and Pimenta's online law: a linear program at every sample."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from polyobs.geometry.arrays import Array
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.problem import Problem, require_problem
from polyobs.policies.region import require_region, restored_region, stored_region


@dataclass(frozen=True, eq=False, repr=False)
class OnlineLpPolicy:
    """The injection that leaves the next error deepest inside `region`, whatever gave the innovation."""

    problem: Problem
    region: Polyhedron

    def __post_init__(self) -> None:
        require_region(self.region, len(require_problem(self.problem).A))

    def _stored(self) -> dict[str, Array | float]:
        return stored_region(self.region)

    @classmethod
    def _restore(cls, problem: Problem, stored: Mapping[str, Any]) -> "OnlineLpPolicy":
        return cls(problem, restored_region(problem, stored))
