"""Logs as a tracker takes them: clocks, held values, topics, numbered columns and array files."""

import numpy as np
import pytest
from scipy.io import savemat

from polyobs import InputError, Parameter, Problem
from polyobs.logs.options import LogOptions
from polyobs.logs.samples import read_record, read_samples

pytestmark = pytest.mark.filterwarnings("error")

nan = np.nan
BOUNDS = {"noise": 1, "initial_error": 1, "outputs": ["y"]}
DISCRETE = Problem(A=0.5, C=1, dt=0.1, **BOUNDS)
UNTIMED = Problem(A=0.5, C=1, **BOUNDS)
CONTINUOUS = Problem.from_system(([[-1]], [[0]], [[1]], [[0]]), dt=0.1, **BOUNDS)
DRIVEN = Problem.from_system(([[-1]], [[1]], [[1]], [[0]]), dt=0.1, inputs=["u"], **BOUNDS)


@pytest.fixture
def read(tmp_path):
    def read(problem, text, **options):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return read_record(problem, tmp_path / "log.csv", LogOptions(**options))

    return read


def timed(name, times):
    return f"{name},y\n" + "".join(f"{time},{k}\n" for k, time in enumerate(times))


@pytest.mark.parametrize(
    "name, per_second",
    [
        ("time", 1),
        ("Time (sec)", 1),
        ("millis", 1e3),
        ("time_ms", 1e3),
        ("TimeUS", 1e6),
        ("t [µs]", 1e6),
        ("timestamp_ns", 1e9),
        ("time (min)", 1 / 60),
    ],
)
def test_the_unit_comes_from_the_name(read, name, per_second):
    times = np.array([0, 0.12, 0.2, 0.33, 0.41])
    record = read(CONTINUOUS, timed(name, (times + 5) * per_second))
    np.testing.assert_allclose(record.time, times, atol=1e-12)


def test_a_unit_in_doubt_is_asked_for(read):
    log = timed("time", [0, 120, 200, 330])
    with pytest.raises(InputError, match="--time-unit"):
        read(CONTINUOUS, log)
    for unit in ("ms", "milliseconds", 1e-3):
        np.testing.assert_allclose(read(CONTINUOUS, log, time_unit=unit).time, [0, 0.12, 0.2, 0.33])


@pytest.mark.parametrize(
    "name, times",
    [
        ("time_ns", [1_700_000_000_000_000_001 + k * 10**8 for k in (0, 1, 2, 4)]),
        ("time", [f"1700000000.{k}" for k in (1, 2, 3, 5)]),
        ("time", [f"2024-02-01T10:00:00.{k}+01:00" for k in (1, 2, 3, 5)]),
        ("time", ["23:59:59.8", "23:59:59.9", "00:00:00.0", "00:00:00.2"]),
        ("k", [7, 8, 9, 11]),
    ],
)
@pytest.mark.parametrize("problem", [DISCRETE, CONTINUOUS])
def test_large_stamps_dates_and_counters_keep_their_steps(read, problem, name, times):
    np.testing.assert_allclose(read(problem, timed(name, times)).time, [0, 0.1, 0.2, 0.4], atol=1e-10)


def test_lost_rows_are_counted_on_a_clock_that_jitters_and_drifts(read):
    rng = np.random.default_rng(0)
    steps = np.flatnonzero(rng.random(12_000) < 0.8)
    record = read(DISCRETE, timed("time", 0.1002 * (steps + rng.uniform(-0.1, 0.1, len(steps)))))
    assert record.lost[1:].tolist() == (np.diff(steps) - 1).tolist()
    np.testing.assert_allclose(record.time, 0.1 * (steps - steps[0]))


@pytest.mark.parametrize("share", [0.15, 0.4, 0.6])
def test_most_rows_may_be_lost(read, share):
    steps = np.flatnonzero(np.random.default_rng(1).random(500) < share)
    record = read(DISCRETE, timed("time", (0.1 * steps).round(1)))
    assert record.lost[1:].tolist() == (np.diff(steps) - 1).tolist()


def test_with_no_dt_the_usual_step_is_one(read):
    assert read(UNTIMED, timed("time", [0, 0.5, 1, 2, 2.5])).time.tolist() == [0, 1, 2, 4, 5]


def test_a_model_that_may_know_its_steps_loses_no_rows(read):
    problem = Problem(A=1, C=1, parameters=[Parameter("h", 0, 9, kind="measured", A=-0.1)], **BOUNDS)
    with pytest.warns(UserWarning, match="uneven at line 5"):
        record = read(problem, "time,y,h\n0,1,1\n1,1,1\n2,1,5\n7,1,1\n8,1,1\n")
    assert record.time is None and record.theta.ravel().tolist() == [1, 1, 5, 1, 1]


def test_a_log_that_is_slower_than_the_model_is_reported(read):
    with pytest.warns(UserWarning, match="advances by 2 steps"):
        assert read(DISCRETE, timed("time", [0, 0.2, 0.4])).lost.tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    "problem, log, options, cause",
    [
        (CONTINUOUS, timed("time", [0, 0.1, 0.3, 0.2]), {}, "line 5.*goes back"),
        (CONTINUOUS, timed("time", [0, 0.1, "", 0.3]), {}, "line 4 has '' for a time"),
        (CONTINUOUS, timed("time", [0, 0, 0, 1, 1, 1]), {}, "too coarse"),
        (CONTINUOUS, timed("time", [0, 0.1]), {"time_unit": "weeks"}, "time unit is 'weeks'"),
        (CONTINUOUS, timed("time (min)", [0, 0.05, 0.1]), {}, "dt may not be in seconds"),
        (DRIVEN, "0,ERR,2\n0.1,1,2\n0.2,1,2\n", {"outputs": [2], "inputs": [3]}, "line 1, column '2'"),
        (CONTINUOUS, "y\n1\n", {"time_unit": "ms"}, "no column of times"),
        (CONTINUOUS, "y,z\n1,1\n", {"held": ["z"]}, "'z' is not read"),
        (DISCRETE, timed("time", [0, 0.15, 0.3, 0.45]), {}, "1.5 steps"),
        (DISCRETE, timed("time", [0, 0.1, 0.2, 0.3, 0.45, 0.5, 0.6]), {}, "line 6.*between two steps"),
        (DISCRETE, timed("time", [0, 0.1, 0.2, 0.2, 0.3]), {}, "line 5.*second value"),
        (UNTIMED, timed("time", [0, 1, 3.3, 3.5, 9, 9.1]), {}, "no dt"),
        (DRIVEN, "time,y,u\n0,1,\n0.1,1,\n", {}, "'u' is empty"),
        (DRIVEN, "0,1,2\n0.1,1,2\n", {}, "no header: give the numbers"),
        (DRIVEN, "0,1,2\n0.1,1,2\n", {"outputs": [2], "inputs": [4]}, "no column 4"),
    ],
)
def test_what_cannot_be_placed_is_named(read, problem, log, options, cause):
    with pytest.raises(InputError, match=cause):
        read(problem, log, **options)


@pytest.mark.parametrize("block_rows", [2, 3, 100])
def test_topics_and_held_values_do_not_depend_on_the_blocks(tmp_path, block_rows):
    rows = ["0,gps,5,", "0,cmd,,1", "0.1,gps,5,", "0.13,cmd,,2", "0.2,gps,5,", "0.3,gps,6,", "0.3,cmd,,3"]
    (tmp_path / "log.csv").write_text("\n".join(["time,topic,y,u", *rows, "0.4,gps,5,"]))
    options = LogOptions(held=["y", "u"], time_unit="s")
    blocks = list(read_samples(DRIVEN, tmp_path / "log.csv", options, block_rows=block_rows))
    np.testing.assert_array_equal(
        np.vstack([block.values for block in blocks]).T,
        [[5, nan, nan, nan, nan, 6, nan, 5], [1, 1, 1, 2, 2, 3, 3, 3]],
    )
    assert [block.row(k).sample for block in blocks for k in range(len(block))] == list(range(8))


def test_an_input_is_never_taken_from_the_future(read):
    with pytest.warns(UserWarning, match="read from line 3"):
        record = read(DRIVEN, "time,y,u\n0,9,\n0.1,,1\n0.2,2,\n")
    np.testing.assert_array_equal(record.values, [[nan, 1], [2, 1]])


@pytest.mark.parametrize(
    "text",
    [
        "0,1.5,7\n0.1,2.5,8\n0.3,3.5,9\n",
        "0;1,5;7\n0,1;2,5;8\n0,3;3,5;9\n",
        "  0    1.5  7\n  0.1  2.5  8\n  0.3  3.5  9\n",
        "# run 7\n0\t1.5\t7\n0.1\t2.5\t8\n0.3\t3.5\t9\n",
        "Run 7,,\n,,\n0,1.5,7\n0.1,2.5,8\n0.3,3.5,9\n",
        ",b,c\n0,1.5,7\n0.1,2.5,8\n0.3,3.5,9\n",
        "a,b,c\n0,1.5,7\n0.1,2.5,8\n0.3,3.5,9\n",
    ],
)
def test_columns_by_number(read, text):
    record = read(DRIVEN, text, outputs=[2], inputs=["3"], time=1)
    assert record.values.tolist() == [[1.5, 7], [2.5, 8], [3.5, 9]] and record.time.tolist() == [0, 0.1, 0.3]


def test_a_first_row_is_left_out_only_with_a_warning(read):
    assert read(DISCRETE, "0,1\n0.1,5\n", outputs=[2], time=1).y.ravel().tolist() == [1, 5]
    for first, words in (
        ("x-axis,2,1", "as its header"),
        ("0,1,2", "as its header"),
        ("3,9", "too few cells"),
    ):
        with pytest.warns(UserWarning, match=f"line 1 .*{words}"):
            assert read(DISCRETE, f"{first}\n0,5,5\n0.1,6,6\n", outputs=["2"]).y.ravel().tolist() == [5, 6]


def test_a_log_may_be_much_faster_than_a_continuous_model(read):
    with pytest.warns(UserWarning, match="read in the unit of dt"):
        assert read(CONTINUOUS, timed("time", [0, 0.001, 0.002])).time.tolist() == [0, 0.001, 0.002]


T, U = np.array([0, 0.1, 0.3, 0.4, 0.5]), np.arange(5)
Y = np.array([[1, 2], [nan, 4], [5, 6], [7, 8], [9, 0]])
PAIR = Problem.from_system((-np.eye(2), [[1], [1]], np.eye(2), [[0], [0]]), dt=0.1, noise=1, initial_error=1)
ARRAYS = {
    "vectors": ({"time": T, "y1": Y[:, 0], "y2": Y[:, 1], "u1": U, "gain": 2.0}, {}),
    "matrix": ({"t": T[:, None], "y": Y, "u": U, "x0": [0, 0], "limits": [1, 1], "gains": [2, 3]}, {}),
    "time along the rows": ({"t": T, "y": Y.T, "u": U}, {}),
    "named matrix": ({"millis": 1000 * T, "meas": Y, "cmd": U}, {"outputs": ["meas"], "inputs": ["cmd"]}),
    "one table": ({"data": np.column_stack([T, Y, U])}, {"outputs": [2, 3], "inputs": [4], "time": 1}),
}


@pytest.mark.parametrize("form", ARRAYS)
@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_array_files(tmp_path, form, suffix):
    (arrays, options), path = ARRAYS[form], tmp_path / f"log{suffix}"
    np.savez(path, **arrays) if suffix == ".npz" else savemat(path, arrays, do_compression=True)
    record = read_record(PAIR, path, LogOptions(**options))
    np.testing.assert_array_equal(record.values, np.column_stack([Y, U]))
    np.testing.assert_allclose(record.time, T)


def test_a_struct_as_simulink_saves_it(tmp_path):
    savemat(tmp_path / "log.mat", {"out": {"time": T, "signals": {"values": Y, "label": "pos"}}, "u": U})
    record = read_record(PAIR, tmp_path / "log.mat", LogOptions(outputs=["out.signals.values"]))
    np.testing.assert_array_equal(record.y, Y)
    np.testing.assert_allclose(record.time, T)


@pytest.mark.parametrize(
    "arrays, cause",
    [
        ({"y": Y, "u": U[:2]}, "'u' has 2 samples"),
        ({"t": T[:2], "y": Y, "u": U}, "'t' has 2 samples"),
        ({"y": Y, "u": U + np.inf}, "entry 1 of 'u' is infinite"),
        ({"y": Y, "u": U * 1j}, "real numbers"),
        ({"y": Y, "u": np.array([{}, 1, 2])}, "never unpickled"),
        ({"y": Y}, "no column is called 'u1'"),
        ({"gain": 2}, "no signal"),
    ],
)
def test_what_is_wrong_with_an_array_file_is_named(tmp_path, arrays, cause):
    np.savez(tmp_path / "log.npz", **arrays)
    with pytest.raises(InputError, match=cause):
        read_record(PAIR, tmp_path / "log.npz", LogOptions())
