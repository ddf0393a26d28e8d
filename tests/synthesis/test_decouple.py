import numpy as np
import pytest

from polyobs import InfeasibleError, Polyhedron, Problem, analyze, deadbeat_gain, design
from tests.oracles import errors_of_run
from tests.plants import make

pytestmark = pytest.mark.filterwarnings("error")

A = [[0.9, 0.2, 0], [0.1, 0.7, 0.3], [0.2, 0, 0.5]]


def plant(unknown=np.inf):
    """The unknown input drives x1, which is measured."""
    return make(A, [[1, 0, 0], [0, 0, 1]], disturbance=[unknown, 0.1, 0.1])


def assert_holds_under_wild_inputs(d, unknown):
    rng = np.random.default_rng(0)
    (p, n), r = d.problem.C.shape, d.problem.E.shape[1]
    disturbance = 0.1 * rng.choice([-1, 1], (200, r)) + 1e5 * rng.normal(size=(200, 1)) * unknown
    errors, truth, run = errors_of_run(d, np.ones(n), disturbance, 0.2 * rng.choice([-1, 1], (200, p)))
    assert (run.lower <= truth).all() and (truth <= run.upper).all() and run.consistent.all()
    assert (np.abs(errors) <= d.peak_bound + 1e-7).all()


@pytest.mark.parametrize("method", ["lifted", "linear"])
def test_the_current_form_decouples_a_measured_state(method):
    d = design(plant(), method=method, form="current")
    d.verify()
    assert d.steady_bound[0] == pytest.approx(0.2)
    assert_holds_under_wild_inputs(d, [1, 0, 0])


@pytest.mark.parametrize("method", ["lifted", "linear"])
def test_a_functional_clear_of_the_input_can_be_predicted(method):
    assert_holds_under_wild_inputs(design(plant(), method=method, functional=np.eye(3)[1:]), [1, 0, 0])


def test_deadbeat_needs_the_decoupled_part_to_be_seen():
    with pytest.raises(InfeasibleError, match="fixes a pole"):
        design(plant(), method="deadbeat", functional=np.eye(3)[1:])
    seen = make(A, [[1, 0, 0], [0, 1, 0]], disturbance=[np.inf, 0.1, 0.1])
    d = design(seen, method="deadbeat", functional=np.eye(3)[1:])
    assert d.bound_at(2) == pytest.approx(d.steady_bound)
    assert_holds_under_wild_inputs(d, [1, 0, 0])


def test_it_is_the_limit_of_a_large_bound():
    unknown, large = design(plant(), form="current"), design(plant(1e3), form="current")
    np.testing.assert_allclose(unknown.steady_bound, large.steady_floor, rtol=0.011)
    witness = unknown.floor_witness(1)
    np.testing.assert_allclose(
        witness.x[1:], witness.x[:-1] @ np.transpose(A) + witness.disturbance, atol=1e-9
    )
    assert np.abs(witness.disturbance[:, 1:]).max() <= 0.1


def test_an_oblique_unknown_direction():
    cylinder = Polyhedron.from_vertices(Polyhedron.box([-0.1] * 3, [0.1] * 3).vertices, lines=[[1, 1, 0]])
    d = design(make(A, [[1, 0, 0], [0, 0, 1]], disturbance=cylinder), form="current")
    assert_holds_under_wild_inputs(d, [1, 1, 0])


def test_every_state_unknown_and_measured():
    d = design(make(A, np.eye(3), disturbance=np.inf), form="current")
    assert d.steady_bound == pytest.approx([0.2] * 3)


def test_the_states_that_cannot_be_bounded_are_named():
    with pytest.raises(InfeasibleError, match=r'from x1, so .* form="current"'):
        design(plant())
    # The input takes three steps to reach the sensor, so the two states before it are never known in time.
    delay = 0.5 * np.eye(3) + np.eye(3, k=-1)
    hidden = Problem(
        delay, [0, 0, 1], [1, 0, 0], disturbance=np.inf, noise=0.1, initial_error=1, states=list("abc")
    )
    with pytest.raises(InfeasibleError, match="from a, b, so"):
        design(hidden, form="current")


@pytest.mark.parametrize(("zero", "bounded"), [(0.5, True), (1.0, False), (-2.0, False)])
def test_a_zero_that_does_not_decay_leaves_a_state_unbounded(zero, bounded):
    problem = make([[0, 1], [1, zero]], [[1, 0]], [1, 0], disturbance=np.inf)
    if bounded:
        assert design(problem, form="current").steady_bound == pytest.approx(
            [0.2, 0.2 / (1 - zero)], rel=1e-6
        )
    else:
        with pytest.raises(InfeasibleError, match="from x2, so"):
            design(problem, form="current")
        assert design(problem, form="current", functional=[1, 0]).steady_bound == pytest.approx([0.2])


@pytest.mark.parametrize("poles", [np.linspace(0.5, 0.95, 8), np.exp([-0.001, -0.002, -0.003])])
def test_a_huge_gain_does_not_pass_for_decoupling(poles):
    A, C = np.diag(poles), np.ones((1, len(poles)))
    problem = make(A, C, np.eye(len(A))[0], disturbance=np.inf, noise=0, initial_error=0)
    with pytest.raises(InfeasibleError, match="unknown input reaches"):
        analyze(problem, deadbeat_gain(A, C))
