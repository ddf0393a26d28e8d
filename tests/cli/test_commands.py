import csv
import json
import re
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

from polyobs import __version__, load_design
from polyobs.cli.common import down, percent, up
from polyobs.cli.main import main

NAMES = ["[red]$a_$", "=1+1\x1b[2J*/"]
PLANT = {
    "name": "[bold]plant",
    "states": NAMES,
    "A": [[0.7, 0.7], [-0.7, 0.7]],
    "B": [[1], [0]],
    "E": [[1], [1]],
    "C": [[1, 1]],
    "disturbance": 1,
    "noise": 1,
    "initial_error": 1,
}
# The least error that any estimator can guarantee on this plant.
BEST = [1.7, 2.6333]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("design")
    (folder / "plant.json").write_text(json.dumps(PLANT))
    assert main(["design", str(folder / "plant.json"), "-o", str(folder / "d.json")]) == 0
    return (folder / "d.json").read_text()


@pytest.fixture
def run(saved, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("polyobs.cli.terminal._LINE_DELAY", np.inf)
    shrunk = json.loads(saved)
    shrunk |= {key: [0.9 * bound for bound in shrunk[key]] for key in ("steady_bound", "peak_bound")}
    for name, text in (
        ("plant.json", json.dumps(PLANT)),
        ("d.json", saved),
        ("shrunk.json", json.dumps(shrunk)),
        ("log.csv", "time,y1,u1\n0.0,0.5,0\n0.5,,0\n1.0,-0.5,0\n"),
    ):
        Path(name).write_text(text)

    def run(line, *more, status=0):
        capsys.readouterr()
        got = main([*line.split(), *more])
        out, err = capsys.readouterr()
        assert got == status, err
        assert "\x1b" not in out + err and "internal error" not in err
        return out, err

    return run


def test_design_prints_bounds_rounded_up_and_floors_down(run):
    result = json.loads(run("design plant.json --objective peak --json")[0])
    np.testing.assert_allclose([result["peak_bound"], result["peak_floor"]], [BEST, BEST], rtol=0.01)
    assert result["names"] == NAMES and max(result["steady_gap"] + result["peak_gap"]) <= 0.01
    out, err = run("design plant.json --objective peak")
    assert "[bold]plant" in out and "--objective peak" not in out and not err
    row = next(line for line in out.splitlines() if line.startswith(NAMES[0])).replace("%", "").split()
    assert result["steady_bound"][0] <= float(row[1]) <= result["steady_bound"][0] * 1.0001
    assert result["peak_floor"][0] * 0.9999 <= float(row[5]) <= result["peak_floor"][0]


def test_rounding_never_goes_inward():
    for value in np.random.default_rng(0).lognormal(0, 20, 2000):
        assert Decimal(down(value)) <= Decimal(value) <= Decimal(up(value)) <= Decimal(value * 1.0001)
    assert (up(0.0), up(1.5), down(np.nan), percent(0.01001), percent(np.inf)) == (
        "0",
        "1.5",
        "-",
        "1.01 %",
        "inf",
    )


def test_design_points_to_the_peak_objective_where_the_start_up_overshoots(run):
    assert "--objective peak" in run("design dc-motor")[0]


def test_design_says_when_the_start_fades_slowly(run):
    plant = {"A": [[1, 0.02], [0, 1]], "C": [[1, 0]], "E": [[1], [0]], "disturbance": 0.001, "noise": 0.02}
    Path("load.json").write_text(json.dumps(plant | {"initial_error": 1}))
    text = run("design load.json -o load-design.json")[0]
    step = int(re.search(r"only from step ([\d,]+) on", text)[1].replace(",", ""))
    d = load_design("load-design.json")
    assert d.bound_at(step - 1)[1] > 2 * d.steady_bound[1] >= d.bound_at(step)[1] and "--gap" in text
    assert "fades slowly" not in run("design plant.json")[0]


def test_the_papers_example_is_designed_drawn_and_verified(run):
    run("design dorea-pimenta -o paper.json --plot sets.png")
    assert Path("sets.png").read_bytes().startswith(b"\x89PNG")
    result = json.loads(run("verify paper.json --json")[0])
    assert result["verified"] and result["contraction"] == 0.9
    assert result["peak_bound"] == json.loads(Path("paper.json").read_text())["peak_bound"]


@pytest.mark.parametrize("functional", ["[1 -1]", "1,-1", "[[1, -1]]"])
def test_every_option_reaches_the_design(run, functional):
    run("design plant.json --form current --gap 0.05 --memory 30 -o f.json --functional", functional)
    d = load_design("f.json")
    assert (d.form, d.gap, d.functional.tolist()) == ("current", 0.05, [[1, -1]])


def test_a_plant_with_parameters_is_told_whose_floors_it_sees(run):
    for command in ("design uncertain-spring -o spring.json", "simulate spring.json --runs 10"):
        out, err = run(command)
        assert "every value of stiffness, damping, drive" in out and "those of the exact model" in out
        assert not err and ("--objective peak" in out) == command.startswith("design")
    assert json.loads(run("verify spring.json --json")[0])["parameters"] == ["stiffness", "damping", "drive"]


def test_a_warning_is_one_plain_line(run):
    out, err = run("design three-tanks --memory 1 --json")
    assert json.loads(out)["taps"] <= 1 and re.fullmatch(r"polyobs: warning: .*\n", err)


def test_a_design_that_claims_too_much_is_caught_by_every_command(run):
    assert json.loads(run("verify shrunk.json --json", status=1)[0])["verified"] is False
    assert "claimed" in run("estimate shrunk.json log.csv -o out.csv", status=1)[1]
    assert "claimed" in run("export shrunk.json -o out.c", status=1)[1]
    assert not list(Path().glob("out.*"))
    out, _ = run("simulate shrunk.json --sampling worst --runs 50 --json", status=1)
    assert json.loads(out)["violations"] > 0


def test_simulate(run):
    line = "simulate d.json --runs 40 --steps 50 --seed 3 --sampling worst"
    assert "No violations" in run(f"{line} --state 0 -o result.json --plot errors.svg")[0]
    by_index, by_name = (
        json.loads(Path("result.json").read_text()),
        json.loads(run(f"{line} --json --state", NAMES[0])[0]),
    )
    assert by_index == by_name and by_name["runs"] == 40 and Path("errors.svg").exists()
    assert 0.99 * BEST[0] <= by_name["worst"][0] <= by_name["peak_bound"][0]


def test_compare(run):
    out, _ = run("compare plant.json --baselines --steps 20 -o result.json --plot methods.png")
    result = json.loads(Path("result.json").read_text())
    np.testing.assert_allclose(result["methods"]["kalman"]["steady_bound"], [2.1333, 2.6559], rtol=1e-4)
    assert list(result["online"]) == [
        "kalman",
        "linear",
        "polyhedral",
        "lifted",
        "shamma",
        "zonotopic",
        "tracker",
    ]
    assert "shamma is narrower than lifted" in out and "2.1334" in out and Path("methods.png").exists()
    assert "polyhedral is left out: " in run("compare plant.json --form current")[0]


def test_estimate(run):
    out, err = run("estimate d.json log.csv --x0 -1,2e-1 --plot log.png")
    header, first, *rest = csv.reader(out.splitlines())
    assert header[:2] == ["time", NAMES[0]] and header[4].startswith("'=1+1") and len(rest) == 2
    np.testing.assert_allclose(np.array(first, dtype=float), [0, -1, -2, 0, 0.2, -0.8, 1.2, 1], atol=1e-6)
    assert "missing in 1 of 3 samples, first at sample 1 (line 3, time 0.5)" in err
    assert Path("log.png").exists()


def test_estimate_reports_a_fault_and_still_writes_every_row(run):
    Path("log.csv").write_text('"a,b";c\n0;0\n99;0\n0;0\n')
    out, _ = run("estimate d.json log.csv --outputs a,b --inputs c -o out.csv --json", status=1)
    assert json.loads(out)["first_inconsistent"] == {"sample": 1, "line": 3, "time": None}
    assert [row[-1] for row in Path("out.csv").read_text().splitlines()[1:3]] == ["1", "0"]


def test_estimate_names_the_limits_as_a_cause_of_a_contradiction(run):
    Path("p.toml").write_text("A = 0.5\nB = 1\nC = 1\nnoise = 1\ninitial_error = 1\ninput_limits = 1\n")
    Path("log.csv").write_text("y1,u1\n0,2\n2,0\n")
    run("design p.toml -o limited.json")
    _, err = run("estimate limited.json log.csv", status=1)
    assert "an input had left input_limits" in err and "state_limits" not in err


def test_export(run):
    result = json.loads(run("export d.json --prefix obs --json")[0])
    assert "obs_step" in Path(result["header"]).read_text() and result["source"] == "d.c"
    assert f"{result['multiplications']:,}" in run("export d.json -o other")[0]


def test_version(run):
    assert run("--version")[0] == f"polyobs {__version__}\n"


@pytest.mark.parametrize(
    "line, cause",
    [
        ("", "COMMAND"),
        ("design plant.json --\x1b[2J", "unrecognized"),
        ("design nowhere", "no file or example"),
        ("design plant.json --method lifed", "did you mean 'lifted'"),
        ("design plant.json --method linear --memory 3", "memory"),
        ("design plant.json --gap nan", "gap"),
        ("design plant.json --functional 1,x", "--functional"),
        ("design plant.json -o ./plant.json", "would overwrite"),
        ("design plant.json -o a.png --plot a.png", "would overwrite"),
        ("design plant.json -o new.json --plot no/a.png", "create its folder"),
        ("design plant.json -o new.json --plot a.doc", "png"),
        ("design d.json", "a saved design, not a problem"),
        ("verify plant.json", "polyobs design plant.json -o"),
        ("verify d.json -o d.json", "would overwrite"),
        ("estimate d.json log.csv -o log.csv", "would overwrite"),
        ("estimate d.json log.csv -o -", "leave the flag out"),
        ("estimate d.json none.csv -o new.csv", "cannot read none.csv"),
        ("estimate d.json log.csv --outputs y1,u1,y1 y1", "the plant has 1 outputs"),
        ("estimate d.json log.csv --x0 1", "x0"),
        ("simulate d.json --runs 0", "runs"),
        ("simulate d.json --workers 0", "workers"),
        ("compare plant.json --seed 1", "--baselines"),
    ],
)
def test_bad_input_is_one_line_and_changes_no_file(run, line, cause):
    before = {file: file.read_bytes() for file in Path().iterdir()}
    out, err = run(line, status=2)
    assert not out and cause in err and err.count("\n") == 1
    assert {file: file.read_bytes() for file in Path().iterdir()} == before
