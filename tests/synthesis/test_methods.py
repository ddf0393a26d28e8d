import pickle

import numpy as np
import pytest

from polyobs import InputError, LimitError, design
from tests.plants import paper


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lifetd"}, "did you mean 'lifted'"),
        ({"contraction": 0.9}, 'lifted method cannot honour contraction.*"polyhedral"'),
        ({"method": "polyhedral", "form": "current"}, "cannot honour form"),
        ({"method": "linear", "objective": "peak"}, "cannot honour objective"),
        ({"method": "deadbeat", "memory": 0}, "cannot honour memory"),
        ({"method": "linear", "gap": 0.1}, "cannot honour gap"),
        ({"gap": 0}, "gap is 0"),
        ({"gap": np.nan}, "NaN"),
        ({"memory": 2.5}, "whole number"),
        ({"memory": -1}, "at least 0"),
        ({"method": "polyhedral", "contraction": 1.1}, "at most 1"),
        ({"functional": [[1, 2, 3]]}, "1×3 but the plant has 2 states"),
        ({"progress": True}, "function of one argument"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        design(paper(), **options)


def test_memory_has_a_limit():
    with pytest.raises(LimitError, match="200000"):
        design(paper(), memory=10**9)


def test_the_problems_own_options_are_defaults():
    problem = paper(design={"method": "polyhedral", "contraction": 0.9})
    assert (design(problem).method, design(problem).contraction) == ("polyhedral", 0.9)
    assert design(problem, contraction=0.95).contraction == 0.95
    assert design(problem, method="lifted", objective="peak").contraction is None
    assert design(problem, objective="peak").method == "lifted"
    with pytest.raises(InputError, match="cannot honour objective"):
        design(problem, objective="peak", contraction=0.9)
    assert 0.89 < design(problem).rate <= 0.9 and design(problem, method="linear").rate is None


def test_defaults_may_be_spelled_out():
    assert (
        design(paper(), method="deadbeat", objective="steady", gap=0.01, contraction=1.0).method == "deadbeat"
    )


def test_the_deadbeat_design_forgets_its_start():
    d = design(paper(initial_error=100), method="deadbeat")
    assert (d.bound_at(1) > 10 * d.steady_bound).any()
    assert d.bound_at(2) == pytest.approx(d.steady_bound)
    np.testing.assert_array_equal(d.bound_at(range(3)), [d.bound_at(k) for k in range(3)])


def test_progress_is_reported_only_while_designing():
    events = []
    d = design(paper(), progress=events.append)
    assert ("steady floors", 2, 2) in [(event.stage, event.done, event.total) for event in events]
    count = len(events)
    assert d.peak_floor.all()
    assert len(events) == count


def test_a_design_pickles():
    d = design(paper(), progress=lambda event: None)
    y = np.linspace(0, 1, 5)
    before = d.estimator().run(y)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(d)).estimator().run(y).upper, before.upper)
