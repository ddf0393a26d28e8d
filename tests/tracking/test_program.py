"""No solver is trusted: whatever proposes the multipliers, the bounds hold."""

import numpy as np
import pytest

from polyobs import Tracker, smooth
from polyobs.tracking import multipliers
from tests.plants import AWKWARD
from tests.tracking.history import simulated


@pytest.mark.parametrize("size", [0, 1e-3, 1, 1e200, np.nan])
def test_a_faulty_solver_only_widens_the_intervals(monkeypatch, size):
    problem, rng = AWKWARD["diamonds"](), np.random.default_rng(0)
    y = simulated(problem, 60, extreme=True)[1]
    right, quick = smooth(problem, y, window=60), Tracker(problem, method="zonotope").run(y)
    honest = multipliers.propose

    def faulty(*arguments):
        proposed, _, bases = honest(*arguments)
        return proposed + size * rng.normal(size=proposed.shape), rng.normal(size=proposed.shape[1]), bases

    monkeypatch.setattr(multipliers, "propose", faulty)
    for track in (Tracker(problem, window=8).run(y), smooth(problem, y, window=8)):
        assert track.consistent.all()
        assert (track.lower <= right.lower + 1e-6).all() and (track.upper >= right.upper - 1e-6).all()
        assert (track.upper - track.lower <= 1.5 * (quick.upper - quick.lower)).all()


@pytest.mark.parametrize("name", ["integrators", "triangles", "zero noise"])
def test_highs_stands_in_for_the_compiled_solver(monkeypatch, name):
    pytest.importorskip("polyobs.tracking._kernel")
    problem = AWKWARD[name]()
    y = simulated(problem, 30)[1]
    y[20:22] += 0.5
    compiled = Tracker(problem).run(y)
    monkeypatch.setattr(multipliers, "simplex", None)
    plain = Tracker(problem).run(y)
    assert plain.consistent.tolist() == compiled.consistent.tolist()
    assert plain.upper == pytest.approx(compiled.upper, abs=1e-4)
