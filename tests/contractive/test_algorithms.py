import numpy as np
import pytest

from polyobs import (
    InfeasibleError,
    InputError,
    LimitError,
    Polyhedron,
    Problem,
    algorithm_i,
    algorithm_ii,
    minimal_conditioned_subspace,
)
from polyobs.contractive import growing_polytope
from tests.contractive.theorem import epsilon, limit_half_width, paper_example, random_plant, theorem_rate


def half_widths(omega):
    return np.abs(omega.vertices).max(axis=0)


def test_algorithm_ii_by_the_papers_rule():
    result = algorithm_ii(paper_example(), contraction=0.9, tolerance=1e-5)
    assert result.iterations == 7
    assert half_widths(result.set) == pytest.approx([1.888889, 3.396433], abs=1e-6)
    assert result.set.volume == pytest.approx(20.1533, abs=1e-4)
    assert result.rate == pytest.approx(0.913661, abs=1e-6)
    rows = result.set.A / result.set.b[:, None]
    assert len(rows) == 6
    for row in ([0, 0.29443], [0.52941, 0], [-0.34034, 0.34034]):
        assert np.abs(rows - row).max(axis=1).min() < 1e-5
    # The rate is reached for |z| from 0.1605 to 1.8395, and nowhere else.
    levels = [epsilon(paper_example(), result.set, z) for z in (0.15, 0.1606, 1.8394, 1.85)]
    assert [level > 0.913661 for level in levels] == [False, True, True, False]


def test_algorithm_i_is_needed_after_ii_and_does_better_than_from_the_box():
    problem = paper_example()
    second = algorithm_ii(problem, contraction=0.9)
    assert half_widths(second.set) == pytest.approx([1.888889, 3.396433], rel=1e-4)
    first = algorithm_i(problem, contraction=0.9, start=second.set)
    assert first.iterations > 0
    assert second.set <= first.set
    assert first.rate <= 0.9 < second.rate
    assert (half_widths(first.set) <= [1.96, 3.54]).all()
    alone = algorithm_i(problem, contraction=0.9)
    assert theorem_rate(problem, alone.set) == pytest.approx(alone.rate, rel=1e-7)
    assert alone.rate <= 0.9
    assert (half_widths(first.set) < half_widths(alone.set)).all()
    assert (half_widths(alone.set) <= [2.667, 3.790]).all()


def test_algorithm_i_by_the_papers_rule():
    result = algorithm_i(paper_example(), contraction=0.9, tolerance=1e-5)
    assert result.rate <= 0.9 * (1 + 1e-5)
    # The first round takes x1 to 2.4 / 0.9. Where x2 ends depends on ties among the injections.
    assert half_widths(result.set)[0] == pytest.approx(2.4 / 0.9)
    assert 3.396 < half_widths(result.set)[1] < 3.8


def test_the_limit_at_contraction_1():
    assert half_widths(algorithm_ii(paper_example()).set) == pytest.approx([1.7, 2.6333], abs=2e-4)


@pytest.mark.parametrize(("seed", "states", "outputs"), [(0, 2, 1), (1, 2, 2), (2, 3, 1), (3, 2, 4)])
def test_algorithm_ii_against_the_chain(seed, states, outputs):
    problem = random_plant(seed, states, outputs)
    limit = np.array([limit_half_width(problem, row, 0.9, 80) for row in np.eye(states)])
    ratio = half_widths(algorithm_ii(problem, contraction=0.9).set) / limit
    assert ratio.min() >= 1 - 1e-6
    assert ratio.max() <= 1.01


def test_a_contractive_start_is_left_alone():
    problem = Problem(np.diag([0.5, 0.2]), [[1, 1]], disturbance=0.1, noise=1, initial_error=1)
    for algorithm in (algorithm_i, algorithm_ii):
        result = algorithm(problem, contraction=0.7)
        assert result.iterations == 0
        assert result.set == problem.initial_error


@pytest.mark.parametrize("outputs", [1, 2, 4])
def test_algorithm_i_with_skew_bounds(outputs):
    problem, stages = random_plant(11, 2, outputs, skew=True), []
    result = algorithm_i(problem, contraction=0.8, progress=stages.append)
    assert problem.initial_error <= result.set
    assert result.rate <= 0.8
    assert stages[-1].done == result.iterations
    grid = result.set.sample(5, 0) @ problem.C.T + problem.noise.sample(5, 1)
    assert max(epsilon(problem, result.set, z) for z in grid) <= 0.8


@pytest.mark.parametrize("seed", range(20))
def test_on_subspaces_algorithm_ii_is_the_classical_recursion(seed):
    rng = np.random.default_rng(seed)
    n, p, r = rng.integers(3, 7), rng.integers(1, 3), rng.integers(1, 3)
    A, C, E = (rng.standard_normal(shape) for shape in ((n, n), (p, n), (n, r)))
    if seed % 2:
        E -= np.linalg.pinv(C) @ C @ E
    problem = Problem(A, C, E, disturbance=np.inf, noise=0, initial_error=0)
    result = algorithm_ii(problem)
    assert result.set == minimal_conditioned_subspace(A, C, E)
    assert result.rate == 0


def unknown_input(pole, **bounds):
    """The unknown input drives x1, which y sees. Undoing it leaves x2⁺ = pole x2 − η + d."""
    stated = {"disturbance": [np.inf, 0.1], "noise": 0.2, "initial_error": 0.1}
    return Problem([[0, 0], [1, pole + 1]], [[1, 1]], **stated | bounds)


def test_an_unknown_input_gives_a_cylinder():
    result = algorithm_ii(unknown_input(0.5), contraction=0.9)
    assert result.set.support([1, 0]) == np.inf
    assert 0.75 * 0.999 <= result.set.support([0, 1]) <= 0.75 * 1.01
    assert result.rate <= 0.9


def test_a_start_with_lines():
    strip = Polyhedron.box([-np.inf, -2], [np.inf, 2])
    result = algorithm_ii(unknown_input(0.5, disturbance=0.1), start=strip)
    assert result.set == strip
    assert result.rate == pytest.approx(0.5 + 0.3 / 2)


def test_an_unstable_zero_is_refused():
    with pytest.raises(InfeasibleError, match=r"mode at 1\.5"):
        algorithm_ii(unknown_input(1.5))
    with pytest.raises(InputError, match="use algorithm_ii"):
        algorithm_i(unknown_input(0.5))


@pytest.mark.parametrize("algorithm", [algorithm_i, algorithm_ii])
def test_a_contraction_out_of_reach(algorithm):
    problem = Problem(np.diag([1.2, 0.95]), [[1, 0]], disturbance=0.1, noise=0.1, initial_error=1)
    with pytest.raises(InfeasibleError, match=r"above 0\.95.*x2"):
        algorithm(problem, contraction=0.9)
    assert 10 <= half_widths(algorithm(problem, contraction=0.96).set)[1] <= 10.2


def test_a_set_past_the_vertex_budget(monkeypatch):
    monkeypatch.setattr(growing_polytope, "MAX_VERTICES", 8)
    with pytest.raises(LimitError, match=r"vertices, past the limit of 8.*lifted"):
        algorithm_i(random_plant(1, 3, 1), contraction=0.5)


def test_too_many_states():
    with pytest.raises(LimitError, match=r"30 states.*lifted"):
        algorithm_ii(Problem(0.5 * np.eye(30), np.ones(30), noise=1, initial_error=1))


@pytest.mark.parametrize(
    "options",
    [{"contraction": 0}, {"contraction": 1.1}, {"contraction": None}, {"tolerance": 0}, {"start": [1, 1]}],
)
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        algorithm_ii(paper_example(), **options)
