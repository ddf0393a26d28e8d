"""Linear programs by HiGHS: one at a time, or as a model that is changed and solved again."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import NumericalError

# The least feasibility tolerance that HiGHS takes. It is absolute, on rows that are scaled here to a
# largest entry near 1, so callers should scale their variables near 1. A solution may break a row by
# this much, and its value may be off to either side: check it before a bound rests on it.
LP_TOLERANCE = 1e-10

# HiGHS's own default: the last resort, when no attempt ends at LP_TOLERANCE.
_COARSE_TOLERANCE = 1e-7

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",  # it can confuse infeasible with unbounded
    "solver": "simplex",
    "simplex_strategy": 1,
    "factor_pivot_threshold": 0.1,
    "small_matrix_value": 1e-12,  # smaller entries are dropped; this is the least that it takes
    "infinite_bound": 1e300,  # by default 1e20 already means no bound
    "primal_feasibility_tolerance": LP_TOLERANCE,
    "dual_feasibility_tolerance": LP_TOLERANCE,
}

# What to try from a cold start, in order, when the warm start gives no optimum.
_RETRIES: tuple[dict[str, Any], ...] = (
    {},
    {"factor_pivot_threshold": 0.5},  # a long chain of unstable steps makes lax pivots give a singular basis
    {"simplex_strategy": 4},
    {"solver": "ipm"},
    {"primal_feasibility_tolerance": _COARSE_TOLERANCE, "dual_feasibility_tolerance": _COARSE_TOLERANCE},
)

# On a singular basis HiGHS can loop without counting steps, and only its clock ends that. An attempt gets
# these seconds, and these for each entry times each row and column: far more than a sound one takes.
_PATIENCE, _PATIENCE_PER_ENTRY = 10.0, 3e-7

Status = Literal["optimal", "infeasible", "unbounded"]
_STATUSES: dict[str, Status] = {"kOptimal": "optimal", "kInfeasible": "infeasible", "kUnbounded": "unbounded"}


@dataclass(frozen=True)
class LPSolution:
    """The outcome of minimising c·x.

    `value` is inf if the program is infeasible and -inf if it is unbounded; the arrays then hold NaN.
    `duals` (≥ 0, one per inequality) and `equality_duals` satisfy c + Aᵀ duals + Aeᵀ equality_duals = 0
    in each variable that is not at a bound.
    """

    status: Status
    value: float
    x: Array
    duals: Array
    equality_duals: Array

    @property
    def optimal(self) -> bool:
        return self.status == "optimal"


class LinearProgram:
    """Minimise c·x subject to A x ≤ b, Ae x = be and lower ≤ x ≤ upper; each solve starts from the last.

    Variables are free by default. Matrices are dense or scipy.sparse. An entry of b may be inf, which
    switches its row off. One model must not be used by two threads at once.
    """

    def __init__(
        self,
        c: Any,
        A: Any = None,
        b: Any = None,
        Ae: Any = None,
        be: Any = None,
        *,
        lower: Any = -np.inf,
        upper: Any = np.inf,
    ) -> None:
        import highspy

        self._highs = highspy.Highs()
        self._configure(_OPTIONS)
        self._columns = np.arange(np.size(c), dtype=np.int32)
        self._row_scale = np.zeros(0)
        n = len(self._columns)
        _accepted(self._highs.addVars(n, _filled(lower, n), _filled(upper, n)))
        self._equalities = self._append(Ae, be, be)
        self._inequalities = self._append(A, -np.inf, b)
        self.set_cost(c)

    def set_cost(self, c: Any, *, sharpness: float = 1.0) -> None:
        """Replace the cost. The tolerance on optimality is divided by `sharpness`."""
        cost = _filled(np.ravel(c), len(self._columns))
        if not np.isfinite(cost).all():
            raise NumericalError("a linear program's cost is not finite: rescale the problem")
        self._cost = cost
        self._cost_scale = sharpness * float(_inverse_power_of_two(np.abs(cost).max(initial=0.0)))
        _accepted(self._highs.changeColsCost(len(cost), self._columns, cost * self._cost_scale))

    def set_rhs(self, b: Any = None, be: Any = None, *, rows: Any = None) -> None:
        """Replace b (only the entries `rows` of it, if they are given), be, or both."""
        if b is not None:
            self._bound_rows(self._inequalities if rows is None else self._inequalities[rows], -np.inf, b)
        if be is not None:
            self._bound_rows(self._equalities, be, be)

    def solve(self) -> LPSolution:
        """Solve the program as it now stands. Raises NumericalError if HiGHS reaches no verdict."""
        if not len(self._columns):
            return self._without_variables()
        status = self._run()
        # A warm start can fail where a cold one works, so only its optimum is believed.
        for options in _RETRIES if status != "optimal" else ():
            self._highs.clearSolver()
            self._configure(options)
            status = self._run()
            self._configure({name: _OPTIONS[name] for name in options})
            if status is not None:
                break
        if status is None:
            raise NumericalError("HiGHS could not solve a linear program: rescale the problem")
        return self._optimum() if status == "optimal" else self._no_optimum(status)

    def _run(self) -> Status | None:
        # Cycling must end in a retry, not in a hang.
        size = len(self._row_scale) + len(self._columns)
        steps = min(1000 + 100 * size, 2**31 - 1)
        deadline = self._highs.getRunTime() + _PATIENCE + _PATIENCE_PER_ENTRY * size * self._highs.getNumNz()
        self._configure(
            {"simplex_iteration_limit": steps, "ipm_iteration_limit": 300, "time_limit": deadline}
        )
        run_highs(self._highs)
        return _STATUSES.get(self._highs.getModelStatus().name)

    def _optimum(self) -> LPSolution:
        solution = self._highs.getSolution()
        x = np.array(solution.col_value)
        duals = np.array(solution.row_dual) * self._row_scale / -self._cost_scale
        inequality_duals = np.maximum(duals[self._inequalities], 0.0)
        return LPSolution("optimal", float(self._cost @ x), x, inequality_duals, duals[self._equalities])

    def _no_optimum(self, status: Status) -> LPSolution:
        blanks = (
            np.full(len(part), np.nan) for part in (self._columns, self._inequalities, self._equalities)
        )
        return LPSolution(status, np.inf if status == "infeasible" else -np.inf, *blanks)

    def _without_variables(self) -> LPSolution:
        """HiGHS calls such a model empty, whether or not its rows hold."""
        model = self._highs.getLp()
        if max(model.row_lower_, default=0) > 0 or min(model.row_upper_, default=0) < 0:
            return self._no_optimum("infeasible")
        zeros = (np.zeros(len(part)) for part in (self._columns, self._inequalities, self._equalities))
        return LPSolution("optimal", 0.0, *zeros)

    def _configure(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def _append(self, A: Any, lower: Any, upper: Any) -> Any:
        """Add rows, each scaled by a power of two so that none is dropped as small; give their indices."""
        first = len(self._row_scale)
        if A is None or not np.size(upper):
            return np.zeros(0, dtype=np.int32)
        count, rows, columns, values = _entries(A, len(self._columns))
        largest = np.zeros(count)
        np.maximum.at(largest, rows, np.abs(values))
        scale = _inverse_power_of_two(largest)
        starts = np.searchsorted(rows, np.arange(count)).astype(np.int32)
        bounds = _filled(lower, count) * scale, _filled(upper, count) * scale
        entries = columns.astype(np.int32), values * scale[rows]
        _accepted(self._highs.addRows(count, *bounds, len(values), starts, *entries))
        self._row_scale = np.concatenate([self._row_scale, scale])
        return np.arange(first, first + count, dtype=np.int32)

    def _bound_rows(self, rows: Any, lower: Any, upper: Any) -> None:
        rows = np.atleast_1d(rows)
        scale = self._row_scale[rows]
        lower, upper = _filled(lower, len(rows)) * scale, _filled(upper, len(rows)) * scale
        if hasattr(self._highs, "changeRowsBounds"):
            _accepted(self._highs.changeRowsBounds(len(rows), rows, lower, upper))
        else:
            for row, low, high in zip(rows.tolist(), lower.tolist(), upper.tolist(), strict=True):
                _accepted(self._highs.changeRowBounds(row, low, high))


def run_highs(highs: Any) -> None:
    """Run a `highspy.Highs` so that other users of HiGHS in this process can still choose their threads.

    The first run on a thread starts a scheduler, and later runs fail if they ask for another size. Ours has
    no workers, which can hang when their owner is short-lived, and it is taken down after the run.
    """
    highs.setOptionValue("threads", 1)
    if highs.run().name == "kError" and highs.getModelStatus().name == "kNotset":
        highs.setOptionValue("threads", 0)  # somebody else's scheduler is running: borrow it, and leave it
        highs.run()
    else:
        highs.resetGlobalScheduler(False)


def solve_lp(
    c: Any,
    A: Any = None,
    b: Any = None,
    Ae: Any = None,
    be: Any = None,
    *,
    lower: Any = -np.inf,
    upper: Any = np.inf,
) -> LPSolution:
    """Minimise c·x subject to A x ≤ b, Ae x = be and lower ≤ x ≤ upper. Variables are free by default."""
    return LinearProgram(c, A, b, Ae, be, lower=lower, upper=upper).solve()


def _entries(A: Any, width: int) -> tuple[int, Any, Any, Array]:
    """The number of rows, and the row, column and value of each entry that is not zero, row by row."""
    if hasattr(A, "tocsr"):
        matrix = A.tocsr(copy=True)
        matrix.sum_duplicates()
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        columns, values = matrix.indices, matrix.data.astype(float)
    else:
        matrix = np.atleast_2d(np.asarray(A, dtype=float))
        rows, columns = np.nonzero(matrix)
        values = matrix[rows, columns]
    if matrix.shape[1] != width or not np.isfinite(values).all():
        raise NumericalError(f"a linear program's rows must have {width} finite entries: rescale the problem")
    return matrix.shape[0], rows, columns, values


def _filled(value: Any, count: int) -> Array:
    result = np.empty(count)
    result[:] = value
    if np.isnan(result).any():
        raise NumericalError("a linear program holds NaN: rescale the problem")
    return result


def _inverse_power_of_two(size: Any) -> Array:
    return np.ldexp(1.0, np.minimum(1 - np.frexp(size)[1], 1000))


def _accepted(status: Any) -> None:
    if status.name == "kError":
        raise NumericalError("HiGHS refused a linear program's numbers: rescale the problem")
