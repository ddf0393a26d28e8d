import pytest

import polyobs
from polyobs import InputError, LpvSystem, Problem

OBSERVERS = {
    "NonlinearProblem": lambda: polyobs.deadbeat_observer(lambda x: 0.5 * x, lambda x: x, 1),
    "measured": lambda: polyobs.lpv_observer(LpvSystem(lambda theta: [[theta]], [1], [1])),
}


@pytest.mark.parametrize("remedy", OBSERVERS)
def test_what_needs_a_bound_says_why_it_refuses_and_what_to_use(remedy, tmp_path):
    observer, problem = OBSERVERS[remedy](), Problem(A=[[0.5]], C=[[1]], noise=1, initial_error=1)
    for call in (
        lambda: polyobs.analyze(problem, observer),
        lambda: polyobs.monte_carlo(observer),
        lambda: polyobs.save_design(observer, tmp_path / "design.json"),
        lambda: observer.start(()),
    ):
        with pytest.raises(InputError, match=f"no noise.*Tracker.*{remedy}"):
            call()
    assert not list(tmp_path.iterdir())
