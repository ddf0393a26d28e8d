import pytest

from polyobs import Tracker, smooth
from tests.plants import AWKWARD, MARGINAL
from tests.tracking.history import simulated

PLANTS = AWKWARD | MARGINAL


def holds(track, x):
    return track.consistent.all() and (track.lower <= x).all() and (x <= track.upper).all()


@pytest.mark.parametrize("name", PLANTS)
def test_extreme_signals_raise_no_alarm_and_stay_inside(name):
    problem = PLANTS[name]()
    x, y, u = simulated(problem, 40, extreme=True, missing=0.3)
    assert holds(Tracker(problem).run(y, u), x)
    assert holds(Tracker(problem, method="zonotope", form="predictor").run(y, u), x)
    assert holds(smooth(problem, y, u), x)
