import platform
import subprocess

import numpy as np
import pytest

from polyobs import (
    GapWarning,
    InputError,
    LimitError,
    Polyhedron,
    Problem,
    analyze,
    design,
    export_c,
    load_problem,
)
from polyobs.certify.impulse_response import ErrorSystem
from polyobs.certify.worst_case import worst_cases
from polyobs.policies.linear import LinearPolicy, Recursion
from tests.codegen.compiled import Compiled, compiler
from tests.simulation.cases import KINDS, lopsided, made, plant_run

pytestmark = pytest.mark.filterwarnings("ignore:rounding in single precision")

LINEAR = [kind for kind in KINDS if kind not in ("online-lp", "polyhedral", "contractive", "unknown-input")]


def small_filter():
    """Poles and no taps, one of them slow."""
    F = [[0.6, 0.3, 0], [-0.3, 0.6, 0], [0, 0, 0.999]]
    recursion = Recursion(
        F, [[1, 0.2], [0, -0.7], [0.3, 1]], [[0.1, -0.1, 1e-4], [0, 0.2, 0], [0.1, 0, -1e-4]]
    )
    return analyze(lopsided(), LinearPolicy([[0.5, 0], [0, 0.3], [0, 0.2]], recursion=recursion))


def design_of(kind):
    return small_filter() if kind == "small-filter" else made(kind)


def build(d, folder, flags=("-O2",)):
    export = export_c(d, folder / "observer", precision="single")
    return export, Compiled(export, len(d.names), flags)


def worst_run(d, direction, steps, size, rng):
    """The estimated quantities, outputs, inputs and first guess of a run that ends on the bound."""
    problem = d.problem
    system = ErrorSystem(problem, d.policy)
    initial, disturbances, noise = (
        part[..., 0, :] for part in worst_cases(system, d.policy, d.functional, direction[None], steps - 1)
    )
    guess, u = (
        size * rng.standard_normal(len(initial)),
        size * rng.standard_normal((steps, problem.B.shape[1])),
    )
    x = [guess + initial]
    for known, disturbance in zip(u[:-1], disturbances[:-1], strict=True):
        x.append(problem.A @ x[-1] + problem.B @ known + problem.E @ disturbance)
    truth = x if d.functional is None else x @ d.functional.T
    return np.array(truth), x @ problem.C.T + u @ problem.D.T + noise, u, guess


@pytest.mark.parametrize("kind", [*LINEAR, "small-filter"])
def test_worst_inputs_reach_the_interval_and_stay_in_it(kind, tmp_path):
    """The samples and the guess are doubles, which the call rounds."""
    d, rng = design_of(kind), np.random.default_rng(0)
    code, rounded_out = build(d, tmp_path)[1], False
    for size in (0, 1, 1e3, 1e7):
        for i, sign in np.ndindex(len(d.names), 2):
            steps = 12 if kind == "peak" else int(rng.integers(30, 120))
            truth, y, u, guess = worst_run(d, np.eye(len(d.names))[i] * (-1) ** sign, steps, size, rng)
            ours, theirs = code.run(y, u, guess), d.estimator(guess).run(y, u)
            assert ours.consistent.all() and (ours.lower <= truth).all() and (truth <= ours.upper).all()
            reached = (theirs.lower if sign else theirs.upper)[-1, i]
            assert truth[-1, i] == pytest.approx(reached, abs=1e-6 * d.peak_bound[i] + 1e-11 * size)
            moved = ours.x - theirs.x
            rounded_out |= bool(((truth < theirs.lower + moved) | (truth > theirs.upper + moved)).any())
    assert rounded_out  # Python's half-widths would not have been enough


@pytest.mark.parametrize("kind", ["lifted", "current", "small-filter", "contractive"])
def test_the_stated_widening_holds(kind, tmp_path):
    d = design_of(kind)
    export, code = build(d, tmp_path)
    x0 = 0.3 * np.array(export.state_sizes)
    x, y, u = plant_run(
        d.problem, 30_000, seed=3, x0=x0, input_size=0.02 * min(export.input_sizes, default=0)
    )
    ours, theirs = code.run(y, u, x0), d.estimator(x0).run(y, u)
    beyond = max(1, (np.abs(theirs.x) / export.state_sizes).max())
    assert ((ours.lower <= x) & (x <= ours.upper)).all()
    wider = (ours.upper - ours.lower) / (theirs.upper - theirs.lower) - 1
    assert wider.min() > 0 and wider.max() <= beyond * export.widening
    assert wider[-1].max() <= beyond * export.rounding < 0.01


def test_fused_multiply_adds_keep_the_guarantee(tmp_path):
    if platform.machine() not in ("x86_64", "AMD64"):
        pytest.skip("the flag is for x86")
    d = small_filter()
    code = build(d, tmp_path, ("-O3", "-march=native", "-ffp-contract=fast"))[1]
    truth, y, u, guess = worst_run(d, np.eye(3)[0], 200, 1e6, np.random.default_rng(0))
    result = code.run(y, u, guess)
    assert ((result.lower <= truth) & (truth <= result.upper)).all()


@pytest.mark.parametrize("scale", [1e-44, 1e-30, 1e30])
def test_signals_at_the_ends_of_the_range(scale, tmp_path):
    problem = Problem(
        A=[[0.9, 1e-60], [0.1, 0.5]], C=[[1, 0]], disturbance=scale, noise=scale, initial_error=scale
    )
    d = analyze(problem, [[0.5], [0.1]])
    truth, y, u, guess = worst_run(d, np.eye(2)[1], 50, scale, np.random.default_rng(0))
    result = build(d, tmp_path)[1].run(y, u, guess)
    assert result.consistent.all() and ((result.lower <= truth) & (truth <= result.upper)).all()


def test_there_is_no_double_in_it(tmp_path):
    export = export_c(made("every-feature"), tmp_path / "observer", precision="single")
    assert "double" not in export.source.read_text() + export.header.read_text()
    assert compiler("-c", "-fno-stack-protector", export.source, "-o", tmp_path / "o.o").returncode == 0
    needed = subprocess.run(["nm", "-u", tmp_path / "o.o"], capture_output=True, text=True, check=True).stdout
    assert {line.split()[-1].strip("_") for line in needed.splitlines()} <= {"nextafterf", "fabsf"}


def test_a_costly_rounding_is_warned_of(tmp_path):
    problem = Problem(A=0.99999, C=1, disturbance=1e-5, noise=1, initial_error=1e3)
    with pytest.warns(GapWarning, match="widens an interval"):
        assert export_c(analyze(problem, [[1e-4]]), tmp_path / "a", precision="single").rounding > 0.1


def test_refusals_write_nothing(tmp_path):
    huge = analyze(Problem(A=0.5, C=1, B=1e40, disturbance=1, noise=1, initial_error=1), [[0.1]])
    with pytest.raises(InputError, match='"double" or "single"'):
        export_c(made("gain"), tmp_path / "a", precision="half")
    with pytest.raises(LimitError, match="too large for single"):
        export_c(huge, tmp_path / "a", precision="single")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("method", ["lifted", "polyhedral"])
def test_the_first_guess_and_the_offsets_are_the_problems(method, precision, tmp_path):
    A, rest = np.array([[0.5, 0.2], [0.1, 0.3]]), np.array([30.1, -20.3])
    problem = Problem(
        A=A, C=[[1, 0]], x0=rest, offset=rest - A @ rest, output_offset=7.7, state_limits=[40, 25],
        disturbance=0.1, noise=0.1, initial_error=0.5,
    )  # fmt: skip
    export = export_c(design(problem, method=method), tmp_path / "observer", precision=precision)
    result = Compiled(export, 2).run(np.full((50, 1), rest[0] + 7.7))
    assert result.consistent.all() and np.abs(result.x - rest).max() < 1e-4
    assert (result.upper - result.lower).max() < 2
    assert export.state_sizes == (40, 25)


def test_a_known_constant_is_rounded_once(tmp_path):
    problem = Problem(A=[[0.5, 9], [0, 1]], C=[[1, 0]], E=[[1], [0]], x0=[1.8, 0.1],
                      disturbance=1e-9, noise=1e-9, initial_error=[1e-9, 0])  # fmt: skip
    result = build(design(problem), tmp_path)[1].run(np.full((200, 1), 1.8))
    assert result.consistent.all() and ((result.lower <= [1.8, 0.1]) & (result.upper >= [1.8, 0.1])).all()
    assert (result.upper - result.lower).max() < 1e-4


@pytest.mark.parametrize("precision", ["single", "double"])
def test_a_plant_with_parameters_flags_what_python_flags(precision, tmp_path):
    d = design(load_problem("uncertain-spring"))
    code = Compiled(export_c(d, tmp_path / "observer", precision=precision), len(d.names))
    limit, reach = d.problem.input_limits.vertices.max(), d.problem.state_limits.vertices[:, 0].max()
    u = np.zeros((600, 1))
    u[5], u[9], u[20] = limit, -limit, 1.001 * limit
    # The position creeps past its limit, too slowly for the innovations to show it.
    y = np.linspace(0, 1.5 * reach, 600)[:, None]
    ours, theirs = code.run(y, u), d.estimator().run(y, u)
    assert np.flatnonzero(~ours.consistent)[0] == 20 and not ours.consistent[-1]
    assert (ours.consistent != theirs.consistent).sum() <= 1
    assert ours.x == pytest.approx(theirs.x, abs=1e-4 * reach)


def test_a_slow_filter_is_charged_for_its_own_size(tmp_path):
    """The first innovation is large and brief. A lasting one would drive the filter to 10⁴ times that."""
    problem = Problem(A=0.5, C=1, disturbance=0.01, noise=0.01, initial_error=1)
    d = analyze(problem, LinearPolicy([[0.5]], recursion=Recursion([[0.9999]], [[1]], [[1e-4]])))
    export, code = build(d, tmp_path)
    truth, y, u, guess = worst_run(d, np.ones(1), 3000, 0, np.random.default_rng(0))
    ours = code.run(y, u, guess)
    assert export.rounding < 0.005 and ((ours.lower <= truth) & (truth <= ours.upper)).all()


def test_the_rounding_that_a_slow_filter_gathers_is_covered(tmp_path):
    """A steady innovation takes the filter to 10⁵, where a float has lost its small increments."""
    problem = Problem(A=0, C=1, disturbance=Polyhedron.box([1], [1]), noise=0, initial_error=0)
    d = analyze(problem, LinearPolicy([[0.0]], recursion=Recursion([[1 - 1e-5]], [[1]], [[1e-5]])))
    y = np.minimum(np.arange(600_000.0), 1)[:, None]
    ours = build(d, tmp_path)[1].run(y)
    assert np.abs(ours.x[-1] - (1 - (1 - 1e-5) ** (len(y) - 2))) > 1e-4
    assert ours.consistent.all() and ((ours.lower <= y) & (y <= ours.upper)).all()


@pytest.mark.parametrize(("precision", "wild"), [("single", 1e30), ("double", 1e305)])
def test_an_allowance_that_overflows_ends_the_run(precision, wild, tmp_path):
    """The state's unit is tiny beside the output's, so the allowance overflows before the estimate does."""
    problem = Problem(A=0.5, C=1e-20, disturbance=1e20, noise=1, initial_error=1e20)
    d = analyze(problem, LinearPolicy([[1e19]], recursion=Recursion([[0.5]], [[1]], [[1e19]])))
    result = Compiled(export_c(d, tmp_path / "observer", precision=precision), 1).run([[0], [wild], [0]])
    assert result.consistent.tolist() == [True, False, False] and np.isnan(result.x[1:]).all()


def test_four_states_with_many_sensors_and_lopsided_bounds_fit_in_4_kib(tmp_path):
    rng = np.random.default_rng(4)
    problem = Problem(
        A=0.95 * np.eye(4) + 0.03 * rng.normal(size=(4, 4)), B=rng.normal(size=(4, 2)),
        C=rng.normal(size=(5, 4)), E=rng.normal(size=(4, 2)),
        disturbance=Polyhedron.box([0, 0], [0.01, 0.01]), noise=0.1, initial_error=1,
    )  # fmt: skip
    d = design(problem, order=4, form="current")
    export, code = build(d, tmp_path)
    truth, y, u, guess = worst_run(d, np.eye(4)[0], 60, 1, rng)
    ours = code.run(y, u, guess)
    assert export.memory_bytes <= 4096 and ((ours.lower <= truth) & (truth <= ours.upper)).all()
    assert ours.x == pytest.approx(d.estimator(guess).run(y, u).x, abs=1e-3)
