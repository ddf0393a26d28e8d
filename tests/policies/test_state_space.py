import numpy as np
import pytest

from polyobs import InputError, LimitError, Problem, analyze
from polyobs.policies.linear import LinearPolicy, Recursion, Startup
from polyobs.policies.state_space import to_system

control = pytest.importorskip("control")

PROBLEM = Problem(
    [[0.5, 0.2], [0, 0.6]],
    [[1, 0], [1, 1]],
    B=[[1], [2]],
    D=[[0.5], [0]],
    disturbance=1,
    noise=1,
    initial_error=1,
    dt=0.1,
    states=["a.b", "a_b"],
)
GAIN = np.array([[0.1, 0.0], [0.05, 0.2]])


@pytest.mark.parametrize("functional", [None, [[1.0, -1.0]]])
@pytest.mark.parametrize("parts", [(), ("taps",), ("recursion",), ("taps", "recursion", "offsets")])
def test_the_system_gives_the_estimators_own_estimates(functional, parts):
    rng, q = np.random.default_rng(0), 2 if functional is None else 1
    filters = {
        "taps": rng.normal(size=(4, q, 2)),
        "recursion": Recursion([[0.5]], [[1.0, 2.0]], np.ones((q, 1))),
        "offsets": rng.normal(size=(6, q)),
    }
    d = analyze(PROBLEM, LinearPolicy(GAIN, **{key: filters[key] for key in parts}), functional=functional)
    u, y, system = rng.normal(size=(30, 1)), rng.normal(size=(30, 2)), d.to_system()
    signals = np.hstack([u, y, np.ones((30, int("offsets" in parts)))])
    outputs = control.forced_response(
        system, U=signals.T, X0=np.eye(system.nstates)[0], squeeze=False
    ).outputs
    np.testing.assert_allclose(outputs.T, d.estimator([1, 0]).run(y, u).x, atol=1e-12)
    assert system.dt == 0.1 and system.input_labels[:3] == ["u1", "y1", "y2"]
    assert system.output_labels == (["a_b", "a_b_"] if functional is None else ["w1"])


def test_what_has_no_such_system_is_refused():
    startup = (Startup(0, 0, 2, np.ones((2, 2))),)
    with pytest.raises(InputError, match="time-varying"):
        to_system(PROBLEM, LinearPolicy(GAIN, np.ones((2, 2, 2)), startup), None, PROBLEM.states)
    with pytest.raises(LimitError, match="memory=2500"):
        to_system(PROBLEM, LinearPolicy(GAIN, np.ones((3000, 2, 2))), None, PROBLEM.states)
    with pytest.raises(InputError, match="not linear"):
        to_system(PROBLEM, object(), None, PROBLEM.states)
