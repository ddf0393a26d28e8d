"""The fixed plant that stands for one with parameters holds every step of it, and little more."""

import numpy as np
import pytest
from scipy import signal

from polyobs import InfeasibleError, InputError, NumericalError, Parameter, Polyhedron, Problem
from polyobs.model.lumped import exact_model, lumped
from tests.true_plants import corner, corner_values, true_step

BOUNDS = {"disturbance": 0.1, "noise": 0.1, "initial_error": 1}
PAIR = {"A": 0.5 * np.eye(2), "B": [[0], [1]], "C": [[1, 0]], "states": ["hot", "cold"], "inputs": ["power"]}
EXCHANGE = Parameter("exchange", -0.1, 0.1, A=[[-1, 1], [2, -2]])


def random_problem(rng, continuous):
    n, m, p = rng.integers(1, 4), rng.integers(1, 3), rng.integers(1, 3)
    units = 10.0 ** rng.uniform(-4, 4, n)
    shapes = {"A": units[:, None] / units, "B": np.outer(units, np.ones(m)), "C": np.ones((p, 1)) / units}
    shapes["D"] = np.ones((p, m))

    def matrix(key):
        rows, columns = shape = shapes[key].shape
        kinds = rng.normal(size=shape), np.outer(rng.normal(size=rows), rng.normal(size=columns))
        return kinds[rng.integers(2)] * (rng.random(shape) < rng.choice([0.5, 1])) * shapes[key]

    def polytope(scale):
        if rng.random() < 0.5:
            return Polyhedron.from_vertices(rng.normal(size=(len(scale) + 2, len(scale))) * scale)
        middle = rng.choice([0, 3]) * rng.normal(size=len(scale))
        return Polyhedron.box((middle - 1) * scale, (middle + 1) * scale)

    parameters = [
        Parameter(
            f"p{i}", *np.sort(rng.uniform(-0.3, 0.3, 2)), **{k: matrix(k) for k in rng.choice([*"ABCD"], 2)}
        )
        for i in range(rng.integers(1, 4))
    ]
    A, B, C, D = matrix("A") * 0.1 + (-1 if continuous else 0.2) * np.eye(n), *map(matrix, "BCD")
    rest = {"E": units[:, None] * rng.normal(size=(n, 2)), "offset": units, "parameters": parameters}
    rest |= {"disturbance": polytope(np.ones(2)), "noise": polytope(np.ones(p)), "initial_error": units}
    rest |= {"state_limits": polytope(units), "input_limits": polytope(np.ones(m))}
    if continuous:
        return Problem.from_system(signal.StateSpace(A, B, C, D), dt=rng.choice([0.01, 0.5]), **rest), units
    return Problem(A=A, B=B, C=C, D=D, **rest), units


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("seed", range(15))
def test_every_step_of_the_plant_is_a_step_of_the_fixed_one(seed, continuous):
    rng = np.random.default_rng(seed)
    problem, units = random_problem(rng, continuous)
    fixed, pushes, noises = lumped(problem), [], []
    for _ in range(150):
        x, u, d = (corner(P, rng) for P in (problem.state_limits, problem.input_limits, problem.disturbance))
        after, y = true_step(problem, corner_values(problem, rng), x, u, d)
        pushes.append(after - fixed.A @ x - fixed.B @ u - fixed.offset)
        noises.append(y + corner(problem.noise, rng) - fixed.C @ x - fixed.D @ u)
    on_x, on_y = rng.normal(size=(100, len(units))) / units, rng.normal(size=(100, len(problem.C)))
    assert ((pushes @ on_x.T).max(axis=0) <= fixed.disturbance.support(on_x @ fixed.E) + 1e-13).all()
    assert ((noises @ on_y.T).max(axis=0) <= fixed.noise.support(on_y) + 1e-13).all()


def reach(problem, directions):
    fixed = lumped(problem)
    return fixed.disturbance.support(np.array(directions) @ fixed.E)


def test_an_exchange_costs_the_difference_and_conserves_what_it_should():
    warm = Polyhedron.box([290, 290], [300, 300])
    problem = Problem(**PAIR, **BOUNDS | {"disturbance": 0}, state_limits=warm, parameters=[EXCHANGE])
    np.testing.assert_allclose(reach(problem, [[1, 0], [0, 1], [2, 1]]), [1, 2, 0], atol=1e-8)


def test_limits_on_a_difference_alone_will_do():
    near = Polyhedron([[1, -1], [-1, 1]], [3, 3])
    problem = Problem(**PAIR, **BOUNDS, state_limits=near, parameters=[EXCHANGE])
    np.testing.assert_allclose(reach(problem, np.eye(2)), [0.4, 0.7])


def test_a_full_matrix_on_a_box_gives_the_exact_set():
    M, directions = np.array([[1, 2], [-3, 1]]), np.random.default_rng(0).normal(size=(20, 2))
    arguments = PAIR | BOUNDS | {"disturbance": 0, "state_limits": [1, 2]}
    problem = Problem(**arguments, parameters=[Parameter("p", -0.1, 0.1, A=M)])
    np.testing.assert_allclose(reach(problem, directions), 0.1 * np.abs(directions @ M) @ [1, 2])


def test_the_exact_model_is_at_the_centre():
    problem = Problem(**PAIR, **BOUNDS, parameters=[Parameter("p", 1, 3, B=[1, 0], C=[0, 2])])
    assert exact_model(problem).B.tolist() == [[2], [1]] and exact_model(problem).C.tolist() == [[1, 4]]


@pytest.mark.parametrize(
    ("terms", "limits", "needs"),
    [
        ({"A": [[0, 1], [0, 0]]}, {}, "state_limits for cold:"),
        ({"C": [1, 1]}, {"state_limits": [np.inf, 1]}, "state_limits for hot:"),
        ({"C": [1, 0]}, {"state_limits": Polyhedron.box([0, 0], [np.inf, 1])}, "state_limits for hot:"),
        ({"D": 1}, {"state_limits": 1}, "input_limits for power:"),
        ({"A": np.eye(2), "B": [1, 0]}, {}, "state_limits for hot, cold and input_limits for power:"),
    ],
)
def test_missing_limits_are_named(terms, limits, needs):
    with pytest.raises(InputError, match=f"needs {needs}"):
        lumped(Problem(**PAIR, **BOUNDS, **limits, parameters=[Parameter("p", -1, 1, **terms)]))


def cart(parameter, **arguments):
    system = signal.StateSpace([[0, 1], [0, -1]], [[0], [1]], [[1, 0]], 0)
    return Problem.from_system(system, dt=0.1, E=[0, 1], **BOUNDS | arguments, parameters=[parameter])


def test_a_continuous_model_needs_only_the_limits_that_matter():
    drive, friction = Parameter("drive", 0, 0.2, B=[0, 1]), Parameter("friction", 0, 1, A=[[0, 0], [0, -1]])
    hold = 1 - np.exp(-0.1)
    np.testing.assert_allclose(
        reach(cart(drive, input_limits=2), [[0, 1]]), hold * (0.1 + 0.1 * 2), rtol=0.01
    )
    assert np.isfinite(reach(cart(friction, input_limits=2, state_limits=[np.inf, 1]), np.eye(2))).all()
    with pytest.raises(InputError, match="needs input_limits for u1:"):
        lumped(cart(friction, state_limits=1))
    with pytest.raises(InputError, match="disturbance that has no bound"):
        lumped(cart(friction, input_limits=2, state_limits=1, disturbance=np.inf))


def test_a_parameter_of_one_value_needs_no_limits():
    fixed = lumped(cart(Parameter("friction", 1, 1, A=[[0, 0], [0, -1]])))
    assert fixed.E.shape == (2, 1) and fixed.A[1, 1] == pytest.approx(np.exp(-0.2))


@pytest.mark.parametrize(
    ("parameter", "error", "cause"),
    [
        (Parameter("gain", -2, 0, C=1), InfeasibleError, "at the centre of its range.*not detectable"),
        (Parameter("pole", -1e300, 1e300, A=1), NumericalError, "overflows"),
        (Parameter("pole", 1e300, 1e308, A=1e10), NumericalError, "overflows"),
    ],
)
def test_a_hopeless_range_is_refused(parameter, error, cause):
    with pytest.raises(error, match=cause):
        lumped(Problem(A=1.1, C=1, **BOUNDS, state_limits=1e100, parameters=[parameter]))
