"""Files of every format version must load for ever. Never save those in format_1/ and format_2/ again."""

import json
from pathlib import Path

import numpy as np
import pytest

from polyobs import InputError, VerificationError, load_design, save_design

FOLDER = Path(__file__).parent

# The estimates at steps 2 and 7, as they were when the files were saved.
RECORDED = {
    "gain": [[0.1021470985, -0.0105], [-0.0436991435, 0.063764324]],
    "lifted": [[0.1474415128, 0.179870792], [-0.0024319322, 0.3022475233]],
    "functional": [[-0.0973712263], [-0.1250215323]],
    "piecewise-affine": [[0.118032513, 0.0002336093], [-0.0388813666, 0.0889991289]],
    "online-lp": [[0.1238096427, 0.0758479324], [-0.0801150784, 0.044587676]],
}
RECORDED_2 = {
    "offsets": [[7.9949094603, -1.1879999117], [7.9946573329, -0.9327015907]],
    "parameters": [[8.307675866, -1.0447789002], [8.5219814056, -0.6238335596]],
    "continuous": [[0.0016824293, 0.0167588323], [0.0004184048, 0.0140878382]],
    "zonotope": [[0.0027816857, 0.0222869356], [0.0022786441, 0.0263525768]],
}


@pytest.mark.parametrize("kind", RECORDED)
def test_it_loads_verifies_and_estimates_as_before(kind):
    d = load_design(FOLDER / "format_1" / f"{kind}.json")
    d.verify()
    outputs, inputs = d.problem.D.shape
    y = 0.2 * np.outer(np.sin(np.arange(8)), np.ones(outputs))
    result = d.estimator().run(y, np.full((8, inputs), 0.02))
    np.testing.assert_allclose(result.x[[2, 7]], RECORDED[kind], rtol=0, atol=1e-7)
    assert result.consistent.all()


@pytest.mark.parametrize("kind", RECORDED_2)
def test_a_file_of_version_2_loads_verifies_and_estimates_as_before(kind):
    d = load_design(FOLDER / "format_2" / f"{kind}.json")
    d.verify()
    y = d.problem.C @ d.problem.x0 + d.problem.output_offset + 0.001 * np.sin(np.arange(8))
    result = d.estimator().run(y, np.full(8, 0.02))
    np.testing.assert_allclose(result.x[[2, 7]], RECORDED_2[kind], rtol=0, atol=1e-7)


@pytest.mark.parametrize("file", sorted(FOLDER.glob("format_*/*.json")), ids=lambda file: file.stem)
def test_a_design_is_saved_in_the_lowest_version_that_holds_it(file, tmp_path):
    save_design(load_design(file), tmp_path / "d.json")
    assert file.parent.name == f"format_{json.loads((tmp_path / 'd.json').read_text())['version']}"


@pytest.mark.parametrize(
    ("edit", "error"),
    [
        (lambda table: table["problem"]["parameters"][0].update(upper=5), VerificationError),
        (lambda table: table["problem"].update(input_limits=1.1), VerificationError),
        (lambda table: table["problem"].pop("state_limits"), InputError),
        (lambda table: table["sampled"].update(A=[[1, 0.06], [0, 1]]), InputError),
    ],
)
def test_an_edited_problem_does_not_verify(edit, error, tmp_path):
    table = json.loads((FOLDER / "format_2" / "continuous.json").read_text())
    edit(table)
    (tmp_path / "d.json").write_text(json.dumps(table))
    with pytest.raises(error):
        load_design(tmp_path / "d.json").verify()
