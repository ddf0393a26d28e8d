import json

import numpy as np
import pytest

from polyobs import analyze, design
from polyobs.cli.main import main
from tests.plants import AWKWARD, TURN, make, paper


@pytest.mark.parametrize("options", [{}, {"form": "current"}, {"method": "linear"}, {"functional": [[1, 2]]}])
def test_a_share_is_the_bound_with_that_source_alone(options):
    widths = np.array([0.1, 0.03, 0.2, 0.05])
    d = design(make(TURN, [[1, 0], [1, 1]], disturbance=widths[:2], noise=widths[2:]), **options)
    for shares, alone in zip(d.budget.T, np.diag(widths), strict=True):
        problem = make(TURN, [[1, 0], [1, 1]], disturbance=alone[:2], noise=alone[2:])
        bound = analyze(problem, d.policy, functional=d.functional).steady_bound
        np.testing.assert_allclose(shares, bound, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", ["offset boxes", "triangles", "flat bounds", "zero noise", "mixed units"])
def test_shares_add_up(name):
    d = design(AWKWARD[name]())
    assert (d.budget >= 0).all()
    np.testing.assert_allclose(d.budget.sum(axis=1), d.steady_bound)


def test_an_unknown_input_has_no_share():
    d = design(make([[0.9, 0], [0.2, 0.7]], [[1, 0]], disturbance=[np.inf, 0.01], noise=0.1), form="current")
    np.testing.assert_allclose(d.budget, [[0, 0, 0.1], [0, 0.01 / 0.3, 0.02 / 0.3]], atol=1e-3)


def test_a_polyhedral_design_is_split_like_the_best_one():
    # The best prediction of x1 is 0.7 y, which is wrong by the disturbance and 0.7 of the noise.
    d = design(paper(), method="polyhedral")
    np.testing.assert_allclose(d.budget[0], d.steady_bound[0] * np.array([1, 0.7]) / 1.7, rtol=1e-3)


def test_the_command_names_the_largest_share(capsys):
    assert main(["design", "dc-motor", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert main(["design", "dc-motor"]) == 0
    text, shares = capsys.readouterr().out, np.array(result["budget"][0])
    assert f"{result['sources'][shares.argmax()]}, for {result['names'][0]} (" in text
