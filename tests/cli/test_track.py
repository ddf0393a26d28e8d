import io
import json
from pathlib import Path

import numpy as np
import pytest

from polyobs import (
    InputError,
    NonlinearProblem,
    Parameter,
    Problem,
    Tracker,
    estimate_log,
    load_problem,
    smooth,
)
from polyobs.cli.main import main

CART = {
    "name": "$cart_$",
    "states": ["position", "speed"],
    "inputs": ["push"],
    "outputs": ["gps", "wheel"],
    "continuous": True,
    "dt": 0.1,
    "A": [[0, 1], [0, 0]],
    "B": [[0], [1]],
    "E": [[0], [1]],
    "C": [[1, 0], [0, 1]],
    "disturbance": 0.2,
    "noise": [0.5, 0.1],
    "initial_error": 1,
}


def drive(rows=80):
    """The times, the inputs, the states and the samples of a cart, from the laws of motion."""
    rng = np.random.default_rng(0)
    time = np.r_[0, np.cumsum(rng.integers(20, 250, rows - 1))] / 1000
    u, x = rng.normal(size=rows), np.zeros((rows, 2))
    for k, h in enumerate(np.diff(time)):
        a = u[k] + rng.choice([-0.199, 0.199])
        x[k + 1] = x[k] + [h * x[k, 1] + a * h * h / 2, a * h]
    return time, u, x, x + rng.uniform(-1, 1, x.shape) * CART["noise"]


def save(**columns):
    table = np.column_stack(list(columns.values()))
    np.savetxt("log.csv", table, delimiter=",", header=",".join(columns), comments="")


def save_drive(time, u, x, y):
    save(millis=1000 * time, gps=y[:, 0], wheel=y[:, 1], push=u, truth=x[:, 1])


def rows_in(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def holds(rows, x):
    pairs = zip(CART["states"], x.T, strict=True)
    return np.all([(rows[f"{name}_lower"] <= v) & (v <= rows[f"{name}_upper"]) for name, v in pairs], axis=0)


@pytest.fixture
def track(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("polyobs.cli.terminal._LINE_DELAY", np.inf)
    Path("cart.json").write_text(json.dumps(CART))

    def track(*flags, status=0, files=("cart.json", "log.csv")):
        assert main(["track", *map(str, files), *flags]) == status
        return capsys.readouterr()

    return track


def test_each_method_holds_the_state_at_uneven_times(track):
    time, u, x, y = drive()
    save_drive(time, u, x, y)
    widths = []
    for flags in (["--smooth"], [], ["--method", "zonotope"]):
        printed = track("--reference", "speed=truth", *flags)
        rows = rows_in(io.StringIO(printed.out))
        assert holds(rows, x).all() and rows["consistent"].all() and not rows["since"].any()
        assert "inside on 80 of 80 rows (100 %)" in printed.err and "warning" not in printed.err
        widths.append(np.mean(rows["position_upper"] - rows["position_lower"]))
    assert widths[0] < widths[1] < widths[2]
    assert printed.out.startswith(
        "millis,position,position_lower,position_upper,speed,speed_lower,speed_upper,consistent,since\n"
    )


def test_the_rows_are_those_of_the_library_whatever_the_blocks(track, monkeypatch):
    monkeypatch.setattr("polyobs.logs.estimate._TRACKED_NUMBERS", 14)
    time, u, x, y = drive(40)
    save_drive(time, u, x, y)
    problem = load_problem("cart.json")
    for flags, run in (
        ([], Tracker(problem, x0=[0.5, 0]).run(y, u, time=time)),
        (["--smooth"], smooth(problem, y, u, time=time, x0=[0.5, 0])),
    ):
        track("-o", "out.csv", "--x0", "0.5,0", *flags)
        np.testing.assert_allclose(rows_in("out.csv")["speed_upper"], run.upper[:, 1], atol=1e-6)


def test_an_outlier_a_change_and_the_sensor_to_blame_are_shown(track):
    time, u, x, y = drive()
    y[20, 1] += 9
    y[50:, 0] += 30
    save_drive(time, u, x, y)
    printed = track("-o", "out.csv", "--plot", "out.svg", "--reference", "speed=truth", status=1)
    rows = rows_in("out.csv")
    assert np.flatnonzero(rows["consistent"] == 0).tolist() == [20, 50, 51, 52]
    assert rows["since"].tolist() == [0] * 52 + [52] * 28 and holds(rows, x)[:50].all()
    for words in (
        "Dropped 4 samples out of 80",
        "first at sample 20 (line 22",
        "'gps' alone is to blame for 3",
        "'wheel' alone is to blame for 1",
        "started again once, first at sample 52",
    ):
        assert words in printed.out
    for label in ("dropped sample of gps", "dropped sample of wheel", "restart", "reference", "$cart_$"):
        assert label in Path("out.svg").read_text(encoding="utf-8")
    result = json.loads(track("--json", status=1).out)
    assert (result["blamed"], result["restarts"], result["last"]["since"]) == ({"gps": 3, "wheel": 1}, 1, 52)


def test_a_wrong_reference_is_counted_and_changes_no_row(track):
    time, u, x, y = drive(30)
    x[[4, 9], 1], x[11, 1] = x[[4, 9], 1] + 5, np.nan
    save_drive(time, u, x, y)
    assert track("--reference", "speed=truth").out == track().out
    found = json.loads(track("--reference", "speed=truth", "--json").out)["reference"]["speed"]
    assert (found["samples"], found["inside"], found["first_outside"]["line"]) == (29, 27, 6)
    assert 4.8 <= found["largest_miss"] <= 5


def test_a_stale_value_is_a_sample_until_it_is_held(track):
    time, u, x, y = drive()
    y[:, 0] = y[::10, 0].repeat(10)
    save_drive(time, u, x, y)
    assert "'gps' repeats its last value on 72 rows" in track(status=1).err
    printed = track("--held", "gps")
    assert holds(rows_in(io.StringIO(printed.out)), x).all()
    assert "missing for 'gps' on 72 of 80" in printed.err


def test_a_useless_interval_never_passes_silently(track):
    y = np.where(np.arange(200) < 30, 0.0, np.nan)
    save(k=np.arange(200), y1=y)
    plant = {"A": 1.3, "C": 1, "disturbance": 0.1, "noise": 0.1, "initial_error": 1}
    Path("unstable.json").write_text(json.dumps(plant))
    files = ("unstable.json", "log.csv")
    assert "too wide to be of use for 'x1'" in track("--json", "--plot", "a.png", files=files, status=1).err
    with pytest.warns(UserWarning, match="too wide"):
        assert estimate_log(Problem(**plant), "log.csv").widths["x1"].wide > 100
    Path("unstable.json").write_text(json.dumps(plant | {"disturbance": "inf"}))
    assert "infinite for 'x1' on 170 of 200 rows" in track("--plot", "a.png", files=files, status=1).err


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("initial_error", [0, 1e6])
def test_a_plant_at_rest_is_not_called_useless(track, initial_error):
    save(gps=np.zeros(60), wheel=np.full(60, np.nan), push=np.zeros(60))
    Path("cart.json").write_text(json.dumps(CART | {"initial_error": initial_error}))
    assert "warning" not in track().err


def test_a_measured_parameter_comes_from_its_column(track):
    rng, x = np.random.default_rng(0), np.ones(30)
    gain = rng.uniform(-1, 1, 30)
    for k in range(29):
        x[k + 1] = gain[k] * x[k] + 1
    save(k=np.arange(30), y1=x + rng.uniform(-0.1, 0.1, 30), gain=gain)
    parameters = [Parameter("gain", -1, 1, kind="measured", A=1)]
    problem = Problem(A=0, C=1, offset=1, x0=1, noise=0.1, initial_error=0.1, parameters=parameters)
    last = estimate_log(problem, "log.csv").last
    assert last.lower[0] <= x[-1] + 1e-15 and x[-1] - 1e-15 <= last.upper[0] < last.lower[0] + 1e-6


def test_a_nonlinear_problem_runs_over_a_log(track):
    x = np.ones(20)
    for k in range(19):
        x[k + 1] = np.sin(x[k]) + 0.5
    save(time=0.5 * np.arange(20), level=x + 0.05 * (-1) ** np.arange(20), pump=np.full(20, 0.5), truth=x)
    names = {"states": ["h"], "inputs": ["pump"], "outputs": ["level"]}
    bounds = {"initial_error": 0.5, "noise": 0.1, "disturbance": 0.01}
    problem = NonlinearProblem(lambda x, u: np.sin(x) + u, lambda x, u: x, x0=[0.8], **bounds, **names)
    summary = estimate_log(problem, "log.csv", reference={"h": "truth"})
    assert summary.reference["h"].inside == 20 and summary.widths["h"].median < 0.05


def test_a_tracker_keeps_its_settings_and_runs_one_log(track):
    save_drive(*drive(10))
    tracker, output = Tracker(load_problem("cart.json"), functional=[[1, 1]]), io.StringIO()
    assert estimate_log(tracker, "log.csv", output).samples == tracker.samples == 10
    assert output.getvalue().startswith("millis,w1,w1_lower,w1_upper,consistent,since\n")
    with pytest.raises(InputError, match="new Tracker"):
        estimate_log(tracker, "log.csv")


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--reference sped=truth", "'sped', which is not estimated"),
        ("--reference speed=nothing", "no column is called 'nothing'"),
        ("--smooth --method zonotope", "--smooth is exact"),
        ("--time-unit d", "line 3: time goes from"),
        ("--x0 1,2,3", "x0"),
        ("--plot log.csv", "overwrite"),
    ],
)
def test_bad_flags_are_named_and_leave_no_file(track, flags, cause):
    save_drive(*drive(5))
    assert cause in track("-o", "out.csv", *flags.split(), status=2).err
    assert not Path("out.csv").exists()


def test_the_real_drive(track, data_dir):
    files = (data_dir / "logs" / "drive.toml", data_dir / "logs" / "drive-test.csv")
    track("-o", "out.csv", files=files, status=1)
    rows, truth = rows_in("out.csv"), rows_in(files[1])["v_est"]
    assert np.argmin(rows["consistent"]) == 72
    # The reference is itself an estimate, and good to 0.005.
    assert np.mean(np.maximum(rows["speed_lower"] - truth, truth - rows["speed_upper"]) <= 0.005) >= 0.985
    assert np.median(rows["speed_upper"] - rows["speed_lower"]) / 2 <= 0.0095


def test_the_real_car(track, data_dir):
    files = (data_dir / "logs" / "car.toml", data_dir / "logs" / "car.csv")
    flags = "--held", "north", "--reference", "speed=north_speed", "--json"
    result = json.loads(track(*flags, files=files, status=1).out)
    assert result["reference"]["speed"]["inside"] >= 0.995 * 5400
    assert result["widths"]["speed"]["median"] <= 5.3
