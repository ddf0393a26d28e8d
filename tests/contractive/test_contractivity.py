import numpy as np
import pytest

from polyobs import InputError, LimitError, Polyhedron, Problem, check_contractivity
from polyobs.contractive.circuit_search import GainSearch
from polyobs.contractive.work_budget import Budget
from polyobs.geometry.centred_polytope import Body
from tests.contractive.theorem import epsilon, in_units, paper_example, random_plant, random_set, theorem_rate

ROWS = np.array([[0, 0.29443], [0.52941, 0], [-0.34034, 0.34034]])


def symmetric(rows):
    return Polyhedron(np.vstack([rows, -rows]), np.ones(2 * len(rows)))


def quiet(A, C, **bounds):
    return Problem(A, C, **{"noise": 0, "initial_error": 1} | bounds)


def test_the_paper_example():
    problem = paper_example()
    assert check_contractivity(problem, problem.initial_error).rate == pytest.approx(2.4, abs=1e-9)
    check = check_contractivity(problem, symmetric(ROWS))
    assert check.rate == pytest.approx(0.913661, abs=2e-5)
    assert 0.1604 <= abs(check.witness[0]) <= 1.8396
    as_printed = symmetric(np.array([[0, 0.2944], [0.5294, 0], [-0.3403, -0.3403]]))
    assert check_contractivity(problem, as_printed).rate == pytest.approx(2.057, abs=1e-3)


def test_the_lemma_is_necessary_but_not_sufficient():
    quick = check_contractivity(paper_example(), symmetric(ROWS), quick=True)
    assert quick.rate == pytest.approx(0.9, abs=5e-5)
    assert not quick.exact


@pytest.mark.parametrize(
    ("seed", "states", "skew"), [(0, 1, True), (1, 2, False), (2, 2, True), (3, 3, True)]
)
def test_one_output_against_the_theorem(seed, states, skew):
    problem, omega = random_plant(seed, states, 1, skew), random_set(seed, states, 3)
    check, rate = check_contractivity(problem, omega), theorem_rate(problem, omega)
    assert check.rate == pytest.approx(rate, rel=1e-7)
    assert epsilon(problem, omega, check.witness) == pytest.approx(rate, rel=1e-7)
    quick = check_contractivity(problem, omega, quick=True)
    assert quick.rate == pytest.approx(epsilon(problem, omega, quick.witness), rel=1e-6)
    assert quick.rate <= check.rate


def test_the_lemma_needs_no_vertices():
    problem = quiet(0.5 * np.eye(40), np.ones(40), disturbance=0.25)
    assert check_contractivity(problem, problem.initial_error, quick=True).rate == pytest.approx(0.75)
    with pytest.raises(LimitError):
        check_contractivity(problem, problem.initial_error)


def test_one_output_against_a_dense_grid():
    problem, omega = paper_example(), symmetric(ROWS)
    grid = [epsilon(problem, omega, z) for z in np.linspace(-6.2, 6.2, 63)]
    assert check_contractivity(problem, omega).rate == pytest.approx(max(grid), rel=1e-8)
    assert check_contractivity(problem, omega, quick=True).rate == pytest.approx(grid[31], rel=1e-7)


def test_the_tetrahedron_is_worst_between_its_vertices():
    omega = Polyhedron.from_vertices([[1, 0, 1], [-1, 0, 1], [0, 1, -1], [0, -1, -1]])
    problem = quiet(np.diag([0, 0, 0.75]), np.eye(3)[:2])
    check = check_contractivity(problem, omega)
    assert 0.75 <= check.rate <= 0.75 + 1e-8
    assert epsilon(problem, omega, check.witness) == pytest.approx(0.75)
    assert max(epsilon(problem, omega, v[:2]) for v in omega.vertices) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(
    ("states", "outputs", "skew"), [(2, 2, False), (2, 2, True), (3, 2, True), (2, 3, False), (2, 5, True)]
)
def test_several_outputs_against_plain_programs(states, outputs, skew):
    problem, omega = random_plant(7, states, outputs, skew), random_set(5, states, 2)
    check = check_contractivity(problem, omega)
    assert epsilon(problem, omega, check.witness) == pytest.approx(check.rate, rel=1e-6)
    grid = omega.sample(25, 0) @ problem.C.T + problem.noise.sample(25, 1)
    assert max(epsilon(problem, omega, z) for z in grid) <= check.rate


@pytest.mark.parametrize("seed", range(16))
def test_the_searches_over_z_and_over_facets_agree(seed):
    states, outputs = 2 + seed % 2, 1 + seed % 3
    problem, omega = random_plant(seed, states, outputs, seed % 4 == 0), random_set(seed, states)
    omega = omega if seed < 8 else omega.hull(-omega)
    search = GainSearch(problem, Body.of(omega), np.zeros(outputs), Budget.for_check())
    reached = max(value for _, value, _ in search.steps())
    rate = check_contractivity(problem, omega).rate
    assert reached * (1 - 1e-9) <= rate == pytest.approx(search.rate, rel=1e-6)


@pytest.mark.parametrize("copies", [2, 3, 6])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_repeated_sensor_changes_nothing(copies, noise):
    one, omega = paper_example(noise=noise), random_set(0, 2)
    C = np.vstack([np.arange(1, copies)[:, None] * one.C, [0, 0]])
    widths = noise * np.append(np.arange(1, copies), 0)
    many = Problem(one.A, C, one.E, disturbance=1, noise=widths, initial_error=1)
    assert check_contractivity(many, omega).rate == pytest.approx(theorem_rate(one, omega), rel=1e-6)


def test_with_no_information_the_rate_is_the_plants_own():
    problem = quiet(np.diag([0.5, -0.8]), [[0, 0]])
    assert check_contractivity(problem, problem.initial_error).rate == pytest.approx(0.8)


@pytest.mark.parametrize("outputs", [1, 2, 4])
def test_units_change_nothing(outputs):
    problem, omega = random_plant(4, 3, outputs, skew=True), random_set(4, 3)
    x, y = np.array([1e-8, 3.0, 1e8]), np.geomspace(1e8, 1e-8, outputs)
    scaled = check_contractivity(in_units(problem, x, y), np.diag(x) @ omega)
    assert scaled.rate == pytest.approx(check_contractivity(problem, omega).rate, rel=1e-7)
    assert epsilon(problem, omega, scaled.witness / y) == pytest.approx(scaled.rate, rel=1e-6)


def test_a_subspace_has_the_rate_0_or_inf():
    chain = {"A": 0.5 * np.eye(3, k=1), "C": [[0, 1, 0]], "E": [0, 0, 1], "disturbance": np.inf}
    cases = [([[0, 0, 1]], np.inf), ([[0, 1, 0], [0, 0, 1]], 0), (np.eye(3), 0), (np.eye(3)[:2], np.inf)]
    for rows, rate in cases:
        assert check_contractivity(quiet(**chain), Polyhedron.span(rows)).rate == rate
    # Noise on the output that undoes a line takes the error out of the plane.
    assert check_contractivity(quiet(**chain, noise=0.1), Polyhedron.span(cases[1][0])).rate == np.inf
    assert check_contractivity(quiet(**chain), Polyhedron.box([-1] * 3, 1)).rate == np.inf


@pytest.mark.parametrize("seed", range(4))
def test_a_cylinder_against_the_programs(seed):
    rng = np.random.default_rng(seed)
    problem, turn = random_plant(seed, 3, 1 + seed % 2), np.linalg.qr(rng.standard_normal((3, 3)))[0]
    base = random_set(seed, 2, 2)
    cylinder = Polyhedron(base.A @ turn[:2], base.b)
    check = check_contractivity(problem, cylinder)
    assert epsilon(problem, cylinder, check.witness) == pytest.approx(check.rate, rel=1e-6)
    grid = 2 * rng.standard_normal((15, len(problem.C)))
    assert max(epsilon(problem, cylinder, z) for z in grid) <= check.rate * (1 + 1e-8)
    x, y = np.array([1e-4, 1, 1e4]), np.full(len(problem.C), 1e6)
    scaled = check_contractivity(in_units(problem, x, y), Polyhedron(cylinder.A / x, cylinder.b))
    assert scaled.rate == pytest.approx(check.rate, rel=1e-6)


def test_a_flat_set():
    segment = Polyhedron.box([-2, 0], [2, 0])
    along = Problem(np.diag([0.5, 0.9]), [[0, 1]], [1, 0], disturbance=0.4, noise=1, initial_error=1)
    assert check_contractivity(along, segment).rate == pytest.approx(0.7)
    across = Problem(along.A, along.C, [1, 1], disturbance=0.4, noise=1, initial_error=1)
    assert check_contractivity(across, segment).rate == np.inf
    # The error leaves the segment, and only an output without noise can bring it back exactly.
    for noise, rate in ((0, 0), (0.1, np.inf)):
        problem = quiet([[0.5, 0], [1, 0]], [[1, 0]], noise=noise)
        assert check_contractivity(problem, segment).rate == pytest.approx(rate, abs=1e-9)


@pytest.mark.parametrize(
    ("omega", "cause"),
    [
        (np.eye(2), "give a Polyhedron"),
        (Polyhedron.box([-1] * 3, 1), "3 dimensions"),
        (Polyhedron.empty(2), "empty"),
        (Polyhedron.box([-1, -1], [1, np.inf]), "one side"),
        (Polyhedron.box([0, -1], [1, 1]), "origin"),
        (Polyhedron.box([1, 1], [2, 2]), "origin"),
        (Polyhedron.box([-1, 1], [1, 1]), "origin"),
    ],
)
def test_sets_that_have_no_rate(omega, cause):
    with pytest.raises(InputError, match=cause):
        check_contractivity(paper_example(), omega)


@pytest.mark.parametrize("outputs", [1, 5])
def test_a_huge_set_is_refused(outputs):
    angles = np.linspace(0, 2 * np.pi, 4000, endpoint=False)
    disc = Polyhedron(np.column_stack([np.cos(angles), np.sin(angles)]), np.ones(len(angles)))
    with pytest.raises(LimitError, match="lifted"):
        check_contractivity(random_plant(0, 2, outputs), disc)
