import json
from pathlib import Path

import numpy as np
import pytest

from polyobs import load_problem
from polyobs.cli.main import main
from tests.tracking.calibration.records import CART, simulated

PLANT = """# A cart.
name = "$cart_[red]"
states = ["position", "speed"]
dt = 0.1
A = [[1, 0.1], [0, 0.9]]  # From a step test.
B = [[0], [0.1]]
C = [[1, 0]]
E = [[0], [1]]
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("polyobs.cli.terminal._LINE_DELAY", np.inf)
    x, y, u = simulated(CART, 400)
    rows = np.column_stack([np.arange(400) / 10, y, u, x[:, 1]])
    np.savetxt("log.csv", rows[np.r_[:100, 105:400]], delimiter=",", header="time,y1,u1,tacho", comments="")
    rows[70, 1] += 5
    np.savetxt("wild.csv", rows, delimiter=",", header="time,y1,u1,tacho", comments="")
    Path("bare.toml").write_text(PLANT + '\n[design]  # Mine.\nform = "current"\n')
    Path("guess.toml").write_text(PLANT + "noise = 5e-2  # Data sheet.\ndisturbance = 9\ninitial_error = 1\n")

    def run(line):
        return main(line.split()), *capsys.readouterr()

    return run


def test_bounds_that_are_left_out_are_found_and_the_other_commands_take_them(run):
    status, out, _ = run("calibrate bare.toml log.csv -o found.toml --margin 1 --x0 3,0 --plot p.svg")
    assert status == 0 and "evidence, not proof" in out and "$cart_[red]" in out
    text, found = Path("found.toml").read_text(), load_problem("found.toml")
    assert all(comment in text for comment in ("# A cart.", "# From a step test.", "# Mine."))
    assert found.disturbance.support([1]) == pytest.approx(0.2, rel=0.3) and found.x0.tolist() == [3, 0]
    assert Path("p.svg").stat().st_size
    assert run("track found.toml log.csv -o rows.csv")[0] == run("design found.toml")[0] == 0


def test_json_names_the_outlier_by_its_line_and_a_kept_bound_stays_as_it_was_typed(run):
    flags = "--keep noise --outliers 1 --reference speed=tacho --accuracy 0.01 --json -o found.toml"
    status, out, _ = run(f"calibrate guess.toml wild.csv {flags}")
    result = json.loads(out)
    assert status == 0 and [(row["sample"], row["line"]) for row in result["outliers"]] == [(70, 72)]
    assert [bound["status"] for bound in result["bounds"][:2]] == ["fixed", "kept"]
    assert result["bounds"][0]["after"] == pytest.approx(1.5 * 0.2, rel=0.1)
    assert "noise = 5e-2  # Data sheet." in Path("found.toml").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("guess.toml log.csv -o guess.toml", "guess.toml"),
        ("guess.toml log.csv -o found.txt", ".toml or .json"),
        ("bare.toml log.csv --keep noise", "leaves out"),
        ("guess.toml log.csv --reference speed=tacho", "needs --accuracy"),
        ("guess.toml log.csv --accuracy 1", "--reference STATE=COLUMN"),
        ("guess.toml log.csv --reference speed=tacho --accuracy 1 2", "has 2 values"),
        ("guess.toml log.csv --margin nan", "margin is NaN"),
        ("guess.toml wild.csv --keep noise,disturbance -o found.toml", "line 72"),
    ],
)
def test_refusals(run, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, error = run(f"calibrate {line}")
    assert status == 2 and message in error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
