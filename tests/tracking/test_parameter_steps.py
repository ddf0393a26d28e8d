import numpy as np
import pytest
from scipy import signal
from scipy.linalg import expm
from scipy.optimize import linprog

from polyobs import InputError, Parameter, Polyhedron, Problem, Tracker, load_problem, smooth
from polyobs.model.problem import continuous_model, replaced
from tests.tracking.history import draw

KINDS = ("constant", "varying", "measured")


def matrices(problem, values, length=None):
    """A, E, B, offset, C and D of one step, for these values of the parameters."""
    ode = continuous_model(problem)
    A, B, C, D = (
        getattr(ode if ode and key in "AB" else problem, key)
        + sum(
            v * getattr(p, key)
            for v, p in zip(values, problem.parameters, strict=True)
            if getattr(p, key) is not None
        )
        for key in "ABCD"
    )
    M, (n, r) = np.column_stack([A, (ode or problem).E, B, (ode or problem).offset]), problem.E.shape
    if ode:
        M = expm(np.pad(M, ((0, M.shape[1] - n), (0, 0))) * (problem.dt if length is None else length))[:n]
    return M[:, :n], M[:, n : n + r], M[:, n + r : -1], M[:, -1], C, D


def parameter_path(parameters, rng, count):
    """Values at the ends of their ranges, which jump at every sample unless they are constant."""
    ends = [rng.choice([p.lower, p.upper], 1 if p.kind == "constant" else count) for p in parameters]
    return np.reshape([np.broadcast_to(column, count) for column in ends], (-1, count)).T


def simulate(problem, u, values, rng, time=None, extreme=True):
    count = len(u)
    x, y = [problem.x0 + draw(problem.initial_error, rng, 1, extreme)[0]], []
    lengths = [None] * count if time is None else np.diff(time, append=time[-1])
    for known, p, d, length in zip(
        u, values, draw(problem.disturbance, rng, count, extreme), lengths, strict=True
    ):
        A, E, B, offset, C, D = matrices(problem, p, length)
        y.append(C @ x[-1] + D @ known + problem.output_offset)
        x.append(A @ x[-1] + B @ known + E @ d + offset)
    return np.array(x[:-1]), np.array(y) + draw(problem.noise, rng, count, extreme)


def assert_holds(track, x, values):
    assert track.consistent.all()
    assert ((track.lower <= x) & (x <= track.upper)).all()
    assert ((track.parameters_lower <= values) & (values <= track.parameters_upper)).all()


def assert_set_holds(tracker, track, state):
    """The set has the state, and reaches no further than the last row's interval."""
    lower, upper = tracker.set.bounding_box()
    spare = 1e-4 * (track.upper - track.lower)[-1] + 1e-9 * np.abs(state)
    assert state in tracker.set and ((lower <= state) & (state <= upper)).all()
    assert ((track.lower[-1] - spare <= lower) & (upper <= track.upper[-1] + spare)).all()


def random_problem(seed, kinds):
    """Odd seeds are continuous. Some have units far apart, no noise, or a slanted disturbance."""
    rng = np.random.default_rng(seed)
    n, m, p = rng.integers(1, 4), rng.integers(1, 3), rng.integers(1, 3)
    units = 10 ** rng.uniform(-4, 4, n) if seed % 3 == 0 else np.ones(n)
    scales = {
        "A": units[:, None] / units,
        "B": units[:, None] * np.ones(m),
        "C": np.ones((p, 1)) / units,
        "D": np.ones((p, m)),
    }
    A, B, C, D = (rng.normal(size=scale.shape) * scale for scale in scales.values())
    A *= rng.uniform(0.5, 1) / np.abs(np.linalg.eigvals(A)).max()
    parameters = []
    for i, kind in enumerate(kinds):
        keys, lower = rng.choice(list(scales), rng.integers(1, 4), replace=False), rng.uniform(-0.15, 0.05)
        terms = {
            k: rng.normal(size=scales[k].shape) * (rng.random(scales[k].shape) < 0.7) * scales[k]
            for k in keys
        }
        parameters.append(Parameter(f"p{i}", lower, lower + rng.uniform(0, 0.2), kind=kind, **terms))
    size = 0.05 * (seed % 9 > 0)
    arguments = {
        "E": rng.normal(size=(n, 2)) * units[:, None],
        "disturbance": Polyhedron.from_vertices(rng.normal(size=(3, 2)) * 0.05) if seed % 5 == 0 else size,
        "noise": size,
        "initial_error": units,
        "x0": rng.normal(size=n) * units,
        "offset": rng.normal(size=n) * units * 0.1,
        "output_offset": rng.normal(size=p),
        "parameters": parameters,
        "dt": 0.2,
    }
    if seed % 2:
        return Problem.from_system(signal.StateSpace(A, B, C, D), **arguments)
    return Problem(A=A, B=B, C=C, D=D, **arguments)


@pytest.mark.parametrize("seed", range(12))
def test_no_state_and_no_parameter_is_ever_lost(seed):
    rng, count = np.random.default_rng(seed), 14
    problem = random_problem(seed, rng.choice(KINDS, rng.integers(1, 4)))
    u, values = rng.normal(size=(count, len(problem.inputs))), parameter_path(problem.parameters, rng, count)
    time = np.cumsum(rng.uniform(0, 0.5, count)) if seed % 4 == 1 else None
    x, y = simulate(problem, u, values, rng, time)
    y[rng.random(y.shape) < 0.15] = np.nan
    measured = [p.kind == "measured" for p in problem.parameters]
    given = {"time": time, "theta": values[:, measured] if any(measured) else None}
    tracker = Tracker(problem)
    track = tracker.run(y, u, **given)
    assert_holds(track, x, values)
    assert_set_holds(tracker, track, x[-1])
    assert np.isfinite(track.upper - track.lower).all()
    other = rng.integers(4)
    if other == 0:
        whole = smooth(problem, y, u, **given)
        assert_holds(whole, x, values)
        assert (whole.upper - whole.lower <= (track.upper - track.lower) * (1 + 1e-6)).all()
    elif other == 1:
        L = rng.normal(size=(2, x.shape[1]))
        assert_holds(Tracker(problem, functional=L).run(y, u, **given), x @ L.T, values)
    else:
        options = {"method": "zonotope"} if other == 2 else {"form": "predictor"}
        assert_holds(Tracker(problem, **options).run(y, u, **given), x, values)


@pytest.mark.parametrize("method", ["exact", "zonotope"])
def test_the_set_has_every_state_once_nothing_is_known(method):
    coupling = Parameter("coupling", 0.1, 0.2, A=[[0, 1], [1, 0]])
    problem = Problem(A=np.eye(2) / 2, C=[1, 1], noise=0.1, initial_error=1, parameters=[coupling])
    tracker = Tracker(problem, method=method)
    assert tracker.run([0, 0, 50, 50, 50, 50, np.nan]).since[-1] == 4
    assert [1e6, -3] in tracker.set and not tracker.set.is_bounded


@pytest.mark.parametrize("seed", [1, 2, 4, 11])
def test_measured_parameters_give_the_interval_of_the_plain_program(seed):
    problem, rng, count = random_problem(seed, ["measured"] * 2), np.random.default_rng(seed), 80
    u, values = rng.normal(size=(count, len(problem.inputs))), parameter_path(problem.parameters, rng, count)
    _, y = simulate(problem, u, values, rng, extreme=False)
    track, n = Tracker(problem).run(y, u, theta=values), len(problem.x0)
    # The variables are x(0) − x0 and each d. The state is centre + G @ them.
    bounds = [(-1, 1)] * n + [(-0.05, 0.05)] * 2 * count
    centre, G, rows, sides = problem.x0, np.eye(n, len(bounds)), [], []
    for k in range(count):
        A, E, B, offset, C, D = matrices(problem, values[k])
        miss = y[k] - C @ centre - D @ u[k] - problem.output_offset
        rows, sides = [*rows, *C @ G, *-C @ G], [*sides, *0.05 + miss, *0.05 - miss]
        if k in (3, 40, count - 1):
            widths = [
                -linprog(g, rows, sides, bounds=bounds).fun - linprog(-g, rows, sides, bounds=bounds).fun
                for g in G
            ]
            np.testing.assert_allclose(track.upper[k] - track.lower[k], widths, rtol=0.05)
        centre, G = A @ centre + B @ u[k] + offset, A @ G
        G[:, n + 2 * k : n + 2 * k + 2] = E


def spring(kind, **changes):
    problem = load_problem("uncertain-spring")
    parameters = [Parameter(p.name, p.lower, p.upper, kind=kind, A=p.A, B=p.B) for p in problem.parameters]
    return replaced(problem, parameters=parameters, **changes)


def pushed(problem, count, size=1.0):
    rng = np.random.default_rng(0)
    u, values = (
        size * np.repeat(rng.uniform(-1, 1, (count // 10, 1)), 10, axis=0),
        np.tile([4.5, 0.65, 1.06], (count, 1)),
    )
    return *simulate(problem, u, values, rng, extreme=False), u, values


def speed_width(track, last):
    return (track.upper - track.lower)[-last:, 1].mean()


def test_constant_parameters_are_learnt():
    x, y, u, values = pushed(spring("constant"), 300)
    learnt = Tracker(spring("constant")).run(y, u)
    assert_holds(learnt, x, values)
    assert speed_width(learnt, 30) <= 2.5 * speed_width(
        Tracker(spring("measured")).run(y, u, theta=values), 30
    )
    widths = learnt.parameters_upper - learnt.parameters_lower
    assert (widths[-1] < 0.4 * widths[0]).all() and (np.diff(widths, axis=0) < 1e-12).all()


def test_a_varying_parameter_costs_what_the_signals_make_it():
    problem, ratios = spring("varying", initial_error=0.001), []
    for size in (0, 1):
        _, y, u, values = pushed(problem, 40, size)
        known = Tracker(spring("measured")).run(y, u, theta=values)
        ratios.append(speed_width(Tracker(problem).run(y, u), 10) / speed_width(known, 10))
    assert ratios[0] < 1.3 and ratios[1] > 2


def test_it_starts_again_from_the_limits_and_the_whole_ranges():
    problem = spring("constant")
    x, y, u, _ = pushed(problem, 50)
    y[25:28] += 0.5
    track = Tracker(problem).run(y, u)
    assert track.since[-1] == 27 and track.parameters_lower[27] == pytest.approx([3.2, 0.5, 0.9])
    assert ((track.lower <= x) & (x <= track.upper)).all() and speed_width(track, 1) < 0.2


def test_an_unknown_input_spoils_only_what_it_reaches():
    gain = Parameter("gain", 0.5, 1.5, B=[1, 0])
    system = signal.StateSpace([[-1, 0], [1, -1]], [[0], [0]], [[1, 0]], [[0]])
    problem = Problem.from_system(
        system, E=[0, 1], disturbance=np.inf, noise=0.01, initial_error=1, dt=0.1, parameters=[gain]
    )
    track = Tracker(problem).run(1.2 * (1 - np.exp(-0.1 * np.arange(20))), np.ones(20))
    assert (
        track.upper[-1, 1] == np.inf
        and 1.15 < track.parameters_lower[-1, 0] < 1.2 < track.parameters_upper[-1, 0] < 1.25
    )


def test_measured_parameters_are_asked_for():
    with pytest.raises(InputError, match="theta is missing"):
        Tracker(spring("measured")).run([0.0], [0.0])


def test_a_measured_value_outside_its_range_is_used_with_a_warning():
    pole = Parameter("pole", 0, 1, kind="measured", A=1)
    problem = Problem(A=0, C=1, x0=1, initial_error=0, noise=9, parameters=[pole])
    with pytest.warns(UserWarning, match="'pole' leaves its range"):
        assert Tracker(problem).run([0, 0], theta=[3, 1]).x[1] == pytest.approx(3)
