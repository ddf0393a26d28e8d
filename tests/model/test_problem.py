import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.signal import cont2discrete

from polyobs import InfeasibleError, InputError, LimitError, Polyhedron, Problem

GOOD = {"A": [[1, 1], [0, 1]], "C": [[1, 0]], "disturbance": 0.1, "noise": 0.2, "initial_error": [1, 2]}


def test_defaults_and_shapes():
    problem = Problem([[1, 1], [0, 1]], [1, 0], B=[0, 1], noise=0, initial_error=1)
    assert (np.eye(2) == problem.E).all() and problem.B.shape == (2, 1) and problem.D.tolist() == [[0]]
    assert problem.disturbance.support([1, 1]) == 0
    assert (problem.states, problem.inputs, problem.outputs) == (("x1", "x2"), ("u1",), ("y1",))


def test_it_does_not_change_afterwards():
    A = np.eye(2) / 2
    problem = Problem(**GOOD | {"A": A})
    A[0, 0] = 9
    assert problem.A[0, 0] == 0.5 and not problem.A.flags.writeable
    with pytest.raises(AttributeError):
        problem.A = A


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, 2, 3], [4, 5, 6]]}, "A is 2×3"),
        ({"A": [[1, 2], [3]]}, "A has rows of different lengths"),
        ({"A": [[1, np.nan], [0, 1]]}, r"A\[0, 1\] is NaN"),
        ({"A": [[1j, 0], [0, 1]]}, "A holds complex"),
        ({"A": [["1", "0"], ["0", "x"]]}, "A must hold numbers"),
        ({"C": [[1, 0, 0]]}, "C has 3 columns but A is 2×2"),
        ({"E": [[1, 0, 0]]}, "E has 1 rows"),
        ({"B": [1, 0], "D": [[1, 2]]}, "D is 1×2"),
        ({"noise": -0.1}, "noise has the negative half-width -0.1"),
        ({"noise": None}, "noise is missing"),
        ({"noise": np.inf}, "noise is unbounded"),
        ({"noise": True}, "noise must hold numbers"),
        ({"E": [1, 0], "disturbance": None}, "disturbance is missing"),
        ({"disturbance": [1, 2, 3]}, "disturbance has 3 half-widths"),
        ({"disturbance": np.eye(2)}, "disturbance is a matrix"),
        ({"disturbance": Polyhedron.box([0, 0], [np.inf, 1])}, "one side only"),
        ({"initial_error": Polyhedron.empty(2)}, "initial_error is an empty set"),
        ({"initial_error": Polyhedron.box([0], [1])}, "initial_error is a set in 1 dim"),
        ({"dt": 0}, "dt is 0"),
        ({"states": ["a"]}, "states has 1 names"),
        ({"states": ["a", "a"]}, "'a' twice"),
        ({"outputs": [3]}, "outputs must be text"),
        ({"design": {"metod": "linear"}}, "did you mean 'method'"),
    ],
)
def test_errors_name_the_key(change, message):
    with pytest.raises(InputError, match=message):
        Problem(**GOOD | change)


def test_too_many_states_are_refused():
    with pytest.raises(LimitError, match="limit of 500"):
        Problem(np.zeros((501, 501)), np.zeros((1, 501)), noise=0, initial_error=0)


def test_an_undetectable_plant_is_refused_with_its_mode_and_states():
    with pytest.raises(InfeasibleError, match=r"mode at 1\.05 is unstable .*mostly speed\)"):
        Problem(**GOOD | {"A": [[0.5, 0], [1, 1.05]], "states": ["position", "speed"]})
    with pytest.raises(InfeasibleError, match=r"mode at 1 does not decay .*mostly x1\)"):
        Problem(**GOOD | {"C": [[0, 1]]})


def test_many_distinct_modes_are_all_seen():
    assert len(Problem(np.diag(np.arange(1.0, 13)), np.ones((1, 12)), noise=1, initial_error=1).A) == 12


@given(st.integers(0, 10**6), st.sampled_from([3, 8, 40]))
def test_detectability_in_any_basis_and_units(seed, n):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(n + 1, n + 1)))[0]
    units = 10 ** rng.uniform(-4, 4, n + 1)
    seen, C = rng.normal(size=(n, n)) / np.sqrt(n), np.append(rng.normal(size=n), 0) @ basis.T / units

    def plant(pole):
        A = basis @ block_diag(seen, pole) @ basis.T
        return Problem(A * units[:, None] / units, C, noise=1, initial_error=1)

    plant(0.9)
    with pytest.raises(InfeasibleError, match=r"1\.7 is unstable"):
        plant(1.7)


def test_matrices_and_bounds_may_be_typed_as_in_matlab():
    problem = Problem("[1 0.1; 0 1]", "[1 0]", "[0; 1]", disturbance="1/4", noise=0, initial_error="[1 2]")
    assert problem.A.tolist() == [[1, 0.1], [0, 1]] and problem.E.tolist() == [[0], [1]]
    assert problem.disturbance.support([1]) == 0.25 and problem.initial_error.support([0, 1]) == 2


def test_scipys_tuples_are_models():
    continuous = (np.array([[-1.0]]), np.array([[1.0]]), np.array([[1.0]]), np.array([[0.0]]))
    for system, more in ((continuous, {"dt": 0.5}), (cont2discrete(continuous, 0.5), {})):
        problem = Problem.from_system(system, noise=1, initial_error=1, **more)
        assert (problem.A.item(), problem.dt) == pytest.approx((np.exp(-0.5), 0.5))
