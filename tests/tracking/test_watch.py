import numpy as np
import pytest

from polyobs import NonlinearProblem, Parameter, Problem, Tracker, smooth

pytestmark = pytest.mark.filterwarnings("error")

BOUNDS = {"disturbance": 0.01, "noise": 0.1, "initial_error": 1}
QUIET = np.zeros((80, 2))


def two_modes(growth, **changes):
    return Problem(A=np.diag([0.5, growth]), C=np.eye(2), outputs=["near", "far"], **BOUNDS | changes)


def unicycle(heading):
    def f(x, u):
        return [x[0] + 0.1 * np.cos(x[2]), x[1] + 0.1 * np.sin(x[2]), x[2]]

    return NonlinearProblem(f, lambda x, u: x[:2], x0=[0, 0, 0], noise=0.02, initial_error=[1, 1, heading])


@pytest.mark.parametrize(
    "problem, words",
    [
        (two_modes(2), "has grown over 1000 times wider"),
        (two_modes(0.9, disturbance=1, state_limits=5), "stays as wide as the state_limits"),
        (two_modes(0.5, disturbance=[1, np.inf]), "stays infinite"),
    ],
)
@pytest.mark.parametrize("run", [lambda problem, y: Tracker(problem).run(y), smooth])
def test_a_dead_sensor_is_named_once(problem, words, run):
    with pytest.warns(UserWarning, match=f"{words} for 'x2',.* no sample of 'far'") as caught:
        run(problem, QUIET + np.array([0, np.nan]))
    assert len(caught) == 1 and caught[0].filename == __file__


def test_a_restart_that_never_recovers_asks_for_limits():
    coupling = Parameter("coupling", 0.1, 0.2, A=[[0, 1], [1, 0]])
    tracker = Tracker(Problem(A=np.eye(2) / 2, C=[1, 1], parameters=[coupling], **BOUNDS))
    with pytest.warns(UserWarning, match="stays infinite.*forgot the past at sample 2.*give state_limits"):
        for sample in [50] * 3 + [0] * 40:
            tracker.step(sample)


def test_a_box_too_wide_to_linearise_on_is_explained():
    y = np.outer(0.1 * np.arange(60), [np.cos(1), np.sin(1)])
    assert np.ptp([(last := Tracker(unicycle(1.5)).run(y)).lower[-1, 2], last.upper[-1, 2]]) < 0.1
    with pytest.warns(UserWarning, match="far wider than the samples allow.*narrow initial_error"):
        Tracker(unicycle(np.pi)).run(y)


def test_a_gap_a_brief_restart_and_rounding_raise_no_warning():
    y = QUIET.copy()
    y[20:60], y[70:73] = np.nan, 1e9
    assert Tracker(two_modes(1.3)).run(y).since[-1] == 72
    exact = NonlinearProblem(
        lambda x, u: [u[0] / 3, 0], lambda x, u: x, x0=[0, 0], noise=0, initial_error=0, inputs="u"
    )
    u = 3.0 * (np.arange(80) > 20)
    Tracker(exact).run(np.column_stack([np.r_[0, u[:-1] / 3], 0 * u]), u)
