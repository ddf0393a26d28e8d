"""A linear estimator as a python-control system."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import InputError, LimitError
from polyobs.model.problem import Problem
from polyobs.policies.linear import LinearPolicy
from polyobs.policies.loop import Policy

# The system's A is dense: this many states take 200 MB.
MAX_SYSTEM_STATES = 5000


def to_system(problem: Problem, policy: Policy, functional: Array | None, names: Sequence[str]) -> Any:
    """The estimator as a StateSpace from [u, y] to the estimate. Its first states are the plant's copy.

    Offsets, the plant's or its own, make an estimator affine. It then has a last input, named "one", to be
    held at 1.
    """
    if not isinstance(policy, LinearPolicy):
        raise InputError('this estimator is not linear: design with method="lifted" or "linear"')
    if policy.startup:
        raise InputError('start-up filters make this estimator time-varying: design with objective="steady"')
    try:
        import control
    except ImportError:
        raise InputError("to_system needs python-control: pip install control") from None
    L = np.eye(len(problem.A)) if functional is None else functional
    (q, n), (p, m) = L.shape, problem.D.shape
    F, H, P, Q = _corrector(policy, q)
    affine = int(H.shape[1] > p or problem.offset.any() or problem.output_offset.any())
    H, Q = (np.pad(matrix, ((0, 0), (0, p + affine - matrix.shape[1]))) for matrix in (H, Q))
    # The corrector reads [z, 1] = seen x̂ + passed [u, y, 1].
    seen = np.vstack([-problem.C, np.zeros((affine, n))])
    passed = np.hstack([np.vstack([-problem.D, np.zeros((affine, m))]), np.eye(p + affine)])
    passed[:p, m + p :] = -problem.output_offset[:, None]
    known = np.hstack([problem.B, np.zeros((n, p)), problem.offset[:, None][:, :affine]])
    driven = known + policy.gain @ passed[:p]
    A = np.block([[problem.A - policy.gain @ problem.C, np.zeros((n, len(F)))], [H @ seen, F]])
    return control.StateSpace(
        A,
        np.vstack([driven, H @ passed]),
        np.hstack([L + Q @ seen, P]),
        Q @ passed,
        dt=problem.dt or True,
        inputs=_labels([*problem.inputs, *problem.outputs, *["one"] * affine]),
        outputs=_labels(names),
        remove_useless_states=False,
    )


def _corrector(policy: LinearPolicy, estimates: int) -> tuple[Array, Array, Array, Array]:
    """F, H, P and Q such that the correction is P ξ + Q v, where ξ⁺ = F ξ + H v and v is z or [z, 1]."""
    from scipy.linalg import block_diag

    p = policy.gain.shape[1]
    taps = np.zeros((1, estimates, p)) if policy.taps is None else policy.taps
    if policy.offsets is not None and policy.offsets.any():
        # The offsets are the step response of their own differences.
        steps = np.diff(policy.offsets, axis=0, prepend=0.0)
        both = np.zeros((max(len(taps), len(steps)), estimates, p + 1))
        both[: len(taps), :, :p], both[: len(steps), :, p] = taps, steps
        taps = both
    if taps.shape[2] <= estimates:
        F, H, P = _delay_line(taps)
    else:
        F, P, H = (matrix.T for matrix in _delay_line(taps.transpose(0, 2, 1)))
    if (recursion := policy.recursion) is not None:
        drive = np.pad(recursion.H, ((0, 0), (0, taps.shape[2] - p)))
        F, H, P = block_diag(F, recursion.F), np.vstack([H, drive]), np.hstack([P, recursion.P])
    return F, H, P, taps[0]


def _delay_line(taps: Array) -> tuple[Array, Array, Array]:
    """F, H and P of Σ taps[j] v(k − j) over j ≥ 1; the state is the past of v."""
    lags, rows, width = taps.shape
    order = (lags - 1) * width
    if order > MAX_SYSTEM_STATES:
        raise LimitError(
            f"the estimator's filter needs {order} states, past the limit of {MAX_SYSTEM_STATES} for a "
            f'state-space system: design with memory={MAX_SYSTEM_STATES // width}, or method="linear"'
        )
    return np.eye(order, k=-width), np.eye(order, width), taps[1:].transpose(1, 0, 2).reshape(rows, order)


def _labels(names: Sequence[str]) -> list[str]:
    """Names that python-control takes: distinct, and with no dot."""
    labels: list[str] = []
    for name in names:
        label = name.replace(".", "_")
        while label in labels:
            label += "_"
        labels.append(label)
    return labels
