import inspect

import numpy as np
import pytest

from polyobs import InputError, Parameter, Polyhedron, Problem, load_problem
from polyobs.model.problem import continuous_model, replaced

PLANT = {"A": np.eye(2) / 2, "B": [0, 1], "C": [1, 0], "noise": 0.1, "initial_error": 1}


def test_defaults():
    problem = Problem(**PLANT)
    assert [v.tolist() for v in (problem.x0, problem.offset, problem.output_offset)] == [[0, 0], [0, 0], [0]]
    assert (problem.state_limits, problem.input_limits, problem.parameters) == (None, None, ())
    assert continuous_model(problem) is None and len(str(inspect.signature(Problem))) < 1200


def test_limits_may_be_open():
    problem = Problem(**PLANT, state_limits=[np.inf, 2], input_limits=Polyhedron.box([0], [np.inf]))
    assert problem.state_limits.support([[1, 0], [0, -1]]).tolist() == [np.inf, 2]
    assert problem.input_limits.support([[1], [-1]]).tolist() == [np.inf, 0]


def test_flat_terms_take_the_plants_shapes():
    (gain,) = Problem(**PLANT, parameters=Parameter("gain", 0, 1, B=[1, 2], C="[3 4]", D=5)).parameters
    assert (gain.A, gain.B.tolist(), gain.C.tolist(), gain.D.tolist()) == (None, [[1], [2]], [[3, 4]], [[5]])


def test_a_sensor_that_is_all_parameter_is_not_called_blind():
    sensor = Parameter("gain", 1, 2, C=1)
    assert Problem(A=1, C=0, noise=1, initial_error=1, parameters=[sensor]).parameters[0].C.item() == 1


def test_a_sampled_problem_remembers_its_model_through_a_change_of_bounds():
    problem = Problem.from_system((-2, 1, 1, 0), dt=0.5, offset=6, noise=1, initial_error=1)
    wider, hold = replaced(problem, disturbance=3), (1 - np.exp(-1)) / 2
    assert (wider.offset.item(), wider.E.item()) == pytest.approx((6 * hold, hold))
    model = continuous_model(wider)
    assert [m.item() for m in (model.A, model.B, model.E, model.offset)] == [-2, 1, 1, 6]


def test_the_problems_of_real_logs_load(data_dir):
    problems = {file.stem: load_problem(file) for file in (data_dir / "logs").glob("*.toml")}
    heater = problems["heater"]
    room = np.linalg.solve(np.eye(4) - heater.A, heater.offset)
    np.testing.assert_allclose(room, 0.127667 / (0.005827 - 0.000285))


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: Parameter("k", 1, 0), "put lower below upper"),
        (lambda: Parameter("k", 0, np.inf), "upper of the parameter 'k' is infinite"),
        (lambda: Parameter(" ", 0, 1), "empty name"),
        (lambda: Parameter("k", 0, 1, kind="varing"), "did you mean 'varying'"),
        (lambda: Problem(**PLANT, parameters=[Parameter("k", 0, 1)]), "acts on no matrix"),
        (lambda: Problem(**PLANT, parameters=[Parameter("k", 0, 1, A=[1, 0, 0, 1])]), "plant's is 2×2"),
        (lambda: Problem(**PLANT, parameters=[Parameter("k", 0, 1, D=1)] * 2), "'k' twice"),
        (lambda: Problem(**PLANT | {"B": None}, parameters=[Parameter("k", 0, 1, D=1)]), "no input"),
        (lambda: Problem(**PLANT, parameters=["k"]), "list of Parameter"),
        (lambda: Problem(**PLANT, offset=1), "offset has 1 entries but the plant has 2 states"),
        (lambda: Problem(**PLANT, x0=[0, np.nan]), "NaN"),
        (lambda: Problem(**PLANT, state_limits=[1, 2, 3]), "3 half-widths"),
        (lambda: Problem(**PLANT, input_limits=Polyhedron.empty(1)), "empty"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
