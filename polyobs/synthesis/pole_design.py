"""The lifted designs that have poles in place of taps: those of a given order, and those for slow modes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from polyobs.common.arrays import Array
from polyobs.common.progress import ProgressCallback, report
from polyobs.common.threads import one_blas_thread
from polyobs.errors import LimitError
from polyobs.lifted.floors import SteadyFloors
from polyobs.model.problem import Problem
from polyobs.policies.linear import LinearPolicy
from polyobs.synthesis.decouple import Decoupled
from polyobs.synthesis.modal_filter import ModalFilter

# The most states of a plant, and the most estimates × (order + outputs) × (disturbances + outputs).
MAX_STATES = 100
_MAX_SIZE = 200_000
# The share of a gap that the search may use. The rest is for the tail and the rounding of the proof.
_USABLE = 0.97
# A slow mode gets at most this many states, and none more once a state has gained less than this.
_SLOW_ORDER = 12
_SLOW_PROGRESS = 0.003


@dataclass(frozen=True, eq=False)
class PoleDesign:
    """A plant's filter, and the most by which an estimate's error exceeds its floor, as a fraction."""

    filter: ModalFilter
    current: bool
    offsets: Array | None
    excess: float

    def policy(self, order: int = 0) -> LinearPolicy:
        """The policy, with idle states added if it has fewer than `order`."""
        return self.filter.policy(max(order, self.filter.order), self.current, self.offsets)


def require_small(problem: Problem, functional: Array | None, order: int) -> None:
    """Refuse a filter that would take too long to find."""
    if not _is_small(problem, len(problem.A if functional is None else functional), order):
        raise LimitError(
            f"order = {order} is past the limit for a plant of this size ({MAX_STATES} states, and "
            f"{_MAX_SIZE} for estimates × (order + outputs) × (disturbances + outputs)): give a lower order, "
            f"fewer estimates with functional, or memory in place of order"
        )


def policies_of_orders(
    floors: SteadyFloors,
    reduced: Decoupled | None,
    orders: Sequence[int],
    gap: float,
    slow_gap: float,
    progress: ProgressCallback,
) -> list[LinearPolicy]:
    """The best filter that is found of each order. Growth stops early once it is within `gap`."""
    tolerance, best = slow_gap if floors.has_slow_modes else 0.0, []
    with one_blas_thread():
        for found in _grown(floors, reduced, max(orders), tolerance, False, progress):
            best.append(found)
            if found.excess <= gap:
                break
    return [best[min(order, len(best) - 1)].policy(order) for order in orders]


def policy_within(
    floors: SteadyFloors, reduced: Decoupled | None, gap: float, slow_gap: float, progress: ProgressCallback
) -> PoleDesign | None:
    """A filter of few states that is within `gap` on every estimate if it can be, or else `slow_gap`."""
    if not _is_small(floors.problem, len(floors.rows), _SLOW_ORDER):
        return None
    best = None
    with one_blas_thread():
        for found in _grown(floors, reduced, _SLOW_ORDER, slow_gap, True, progress):
            if best is not None and best.excess <= slow_gap and found.excess > best.excess - _SLOW_PROGRESS:
                break
            best = found
            if best.excess <= gap:
                break
    return best


def excess(floors: SteadyFloors, errors: Array) -> float:
    """The gap that covers these errors, from floors that a stable estimator can approach."""
    aims = floors.without_start
    over = np.maximum(errors - aims - floors.rounding, 0.0)
    # Without a floor an error has no gap, so it is judged by the size of its states.
    sizes = np.where(aims > 0, aims, floors.sizes)
    return float(np.divide(over, _USABLE * sizes, out=np.zeros(len(aims)), where=sizes > 0).max())


def _is_small(problem: Problem, estimates: int, order: int) -> bool:
    (p, n), r = problem.C.shape, problem.E.shape[1]
    return n <= MAX_STATES and estimates * (order + p) * (r + p) <= _MAX_SIZE


def _grown(
    floors: SteadyFloors,
    reduced: Decoupled | None,
    most: int,
    tolerance: float,
    evenly: bool,
    progress: ProgressCallback,
) -> Iterator[PoleDesign]:
    """The plant's best filter of each order up to `most`."""
    from polyobs.synthesis.small_filter import grow

    model = floors.search.program.model if reduced is None else reduced.model.conditioned()
    centred = all(bound.is_symmetric for bound in model.inputs)
    report(progress, "poles", 0, most + 1)
    filters = grow(model, floors.without_start, tolerance=tolerance, evenly=evenly)
    for order, found in enumerate(islice(filters, most + 1)):
        f = found.filter
        if reduced is not None:
            direct = f.direct @ reduced.usable + reduced.direct
            f = replace(f, gain=reduced.gain(f.gain), H=f.H @ reduced.usable, direct=direct)
        report(progress, "poles", order + 1, most + 1)
        offsets = None if centred else found.centres[None]
        yield PoleDesign(f, model.current, offsets, excess(floors, found.errors))
