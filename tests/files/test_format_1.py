"""Files of format version 1 must load for ever. Never save the ones in format_1/ again."""

from pathlib import Path

import numpy as np
import pytest

from polyobs import load_design

FOLDER = Path(__file__).parent / "format_1"

# The estimates at steps 2 and 7, as they were when the files were saved.
RECORDED = {
    "gain": [[0.1021470985, -0.0105], [-0.0436991435, 0.063764324]],
    "lifted": [[0.1474415128, 0.179870792], [-0.0024319322, 0.3022475233]],
    "functional": [[-0.0973712263], [-0.1250215323]],
    "piecewise-affine": [[0.118032513, 0.0002336093], [-0.0388813666, 0.0889991289]],
    "online-lp": [[0.1238096427, 0.0758479324], [-0.0801150784, 0.044587676]],
}


@pytest.mark.parametrize("kind", RECORDED)
def test_it_loads_verifies_and_estimates_as_before(kind):
    d = load_design(FOLDER / f"{kind}.json")
    d.verify()
    outputs, inputs = d.problem.D.shape
    y = 0.2 * np.outer(np.sin(np.arange(8)), np.ones(outputs))
    result = d.estimator().run(y, np.full((8, inputs), 0.02))
    np.testing.assert_allclose(result.x[[2, 7]], RECORDED[kind], rtol=0, atol=1e-7)
    assert result.consistent.all()
