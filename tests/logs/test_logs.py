import csv
import io
import tracemalloc
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from polyobs import Design, InputError, LimitError, Problem, ShammaObserver, analyze, load_design
from polyobs.logs.envelope import Envelope
from polyobs.logs.estimate import estimate_log
from polyobs.logs.options import LogOptions
from polyobs.logs.reader import read_csv
from polyobs.logs.samples import LogRow, read_samples
from polyobs.logs.writer import header_line
from polyobs.model.estimate import Estimate
from polyobs.plot.logs import DesignFigure

CLEAN = "time,höhe,pump,note\n0.0,1.5,1200.25,ok\n0.5,-1.25,3,\n1.0,0.125,4,café\n"
VALUES = [[1.5, 1200.25], [-1.25, 3], [0.125, 4]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def write(tmp_path):
    def write(content):
        (tmp_path / "log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "log.csv"

    return write


@pytest.fixture
def read(write):
    def read(content, names=("höhe", "pump"), dt=None, block_rows=100, **options):
        plant = Problem(A=0.5, C=np.ones((len(names), 1)), noise=1, initial_error=1, outputs=names, dt=dt)
        log, given = write(content), LogOptions(**options)
        blocks = list(read_samples(plant, log, given, even=True, block_rows=block_rows))
        times = [time for block in blocks for time in (block.times[-1] if block.times else [])]
        return np.vstack([block.values for block in blocks]).tolist(), times

    return read


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


SAVED_AS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": GERMAN.encode("cp1252"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted decimal commas": each_line(lambda s: ",".join(f'"{c}"' for c in s.split(",")).replace(".", ",")),
    "thousands": GERMAN.replace("1200", "1.200"),
    "thousands by spaces": GERMAN.replace("1200", "1\xa0200").encode("cp1252"),
    "thousands commas": CLEAN.replace("1200.25", '"1,200.25"'),
    "spaces": CLEAN.replace(",", " , "),
    "savetxt": "# " + each_line(lambda line: "  ".join(line.split(",")[:3])),
    "title": "Run 7, höhe\nRate,2\n\n" + CLEAN,
    "channel list": "Channels,höhe,pump\n" + CLEAN,
    "sep": "sep=;\n" + GERMAN,
    "case": CLEAN.replace("time,höhe,pump", " TIME,HO\u0308HE , Pump"),
    "units in the header": CLEAN.replace("time,höhe,pump", "time (s),höhe [m],pump(l/s)"),
    "blank rows": CLEAN.replace("\n", "\n,,,\n\n  \n"),
    "trailing separator": each_line(lambda line: line + ","),
    "short row": CLEAN.replace("3,\n", "3\n"),
    "line break in a remark": CLEAN.replace("ok", '"o\nk"'),
    "separators in a remark of several lines": CLEAN.replace("ok", '"on\r\n\r\nopen, shut, 3, ""ok""\n4"'),
    "line break in the header": CLEAN.replace("höhe", '"höhe\n[m]"'),
    "settings in the first row": CLEAN.replace("note", "note,Start,Increment").replace("ok", "ok,-2e-3,0.5"),
    "comment": CLEAN.replace("ok\n", "ok\n# valve opened\n"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "another kind of time": each_line(lambda line: ("time_left," if "pump" in line else "9,") + line),
    "typographic": CLEAN.replace("-1.25", "−１.２５"),
    "reordered": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "foreign time": CLEAN.replace("time", "Время"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_same_samples(read, form):
    assert read(SAVED_AS[form]) == (VALUES, ["0.0", "0.5", "1.0"])


@pytest.mark.parametrize("page, name", [("cp1251", "уровень"), ("cp1250", "głębokość"), ("cp932", "水位")])
def test_the_names_show_the_code_page(read, page, name):
    assert read(f"{name}\n1.5\n".encode(page), [name])[0] == [[1.5]]


@pytest.mark.parametrize(
    "text", ["t,y\ns,m\n0,2\n", "t,y\n[s],1\n0,2\n", "t,y\ns,-\n0,2\n", "t,y\n,-\n0,2\n", "y\nm3/s\n2\n"]
)
def test_a_row_of_units_is_reported(read, text):
    with pytest.warns(UserWarning, match=r"line 2 .* units"):
        assert read(text, ["y"])[0] == [[2]]


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#N/A", "-", "null"])
def test_a_first_sample_that_is_missing_is_not_taken_for_units(read, cell):
    for text in (f"t,y\n0,{cell}\n1,2\n", f"y,z\n{cell},5\n2,5\n"):
        np.testing.assert_array_equal(read(text, ["y"])[0], [[np.nan], [2]])


@pytest.mark.parametrize("text", ["y\n1\n\n2\n", 'y\n1\n""\n2\n', "y,z\n1,1\n,\n2,2\n"])
def test_a_blank_row_that_may_be_a_sample_is_never_dropped(read, text):
    with pytest.raises(InputError, match="line 3 is blank"):
        read(text, ["y"])
    np.testing.assert_array_equal(read(text, ["y"], blank_rows="missing")[0], [[1], [np.nan], [2]])
    assert read(text, ["y"], blank_rows="skip")[0] == read("y\n1\n2\n\n\n", ["y"])[0] == [[1], [2]]


def test_a_mark_that_no_cell_proves_is_asked_for(read):
    for text in ("t\ty\n0\t1,234\n", "t;y\n0;1.234\n"):
        with pytest.raises(InputError, match=r"line 2.*--decimal"):
            read(text, ["y"])
    assert read("t\ty\n0\t1,234\n", ["y"], decimal="point")[0] == [[1234]]
    assert read("t\ty\n0\t1,234\n", ["y"], decimal="comma")[0] == [[1.234]]
    assert read("t\ty\n0,5\t1,234\n", ["y"])[0] == read("y\n1.234\n", ["y"])[0] == [[1.234]]
    assert read("y\n1\n2\n2,5\n", ["y"], block_rows=2)[0] == [[1], [2], [2.5]]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("", "empty"),
        ("t,y\n", "no samples"),
        ("1,2\n3,4\n", "no header"),
        ("t,level\n0,1\n", "no column is called 'y': the columns are 't', 'level'"),
        ("Log of y\nt,raw y\n0,1\n", "no column is called 'y'"),
        ("y,y\n0,1\n", "columns 1 and 2 could both"),
        ("t,y\n0,1,5\n1,2,5\n", "line 2 .* 2 cells but 3"),
        ("t,y,note\n0,1,5,\n1,2,5,\n", "line 2 .* 3 cells but 4"),
        ("t,y,z\n0,1,5\n1,2\n", "line 3 .* 3 cells but 2"),
        ("t,y\n0,1\n1,inf\n", "line 3, column 'y'"),
        ("t,y\n0,1\n1,1_0\n", "line 3, column 'y'"),
        ("t,y\n0,(1.5)\n", "line 2, column 'y'"),
        ("y\n-\n1\n", "line 2 may be units or a missing sample"),
        ("y\nERR\n1\n", "line 2, column 'y'"),
        ("y\nca. 1.5\n1\n", "line 2, column 'y'"),
        ("t;y\n0;1,5\n1;2.5\n", "line 3.*one mark"),
        ("t;y\n0;1,5\n1;2.500\n", "line 3.*thousands"),
        ("t,y\n0,1\nTotal,1\n", "line 3 is a row of totals"),
        ("y,t\n1,0\n1,Total\n", "line 3 is a row of totals"),
        ("t,y\n0,1\n1,1\nYhteensä,2\n", "line 4 has 'Yhteensä' for a time"),
        ("t,y\n0,1\nt,y\n1,1\n", "line 3"),
        ('y,note\n1,"\n2,"\n3,\n', "line 2: a quote"),
        ('note,y\n"a,1\n"b,2\nc,3\n', "line 2: a quote"),
        ('y,note\n1,"open\n2\n3\n', "line 2: a quote"),
        ("t,y\n0,1\n1,1\n2,1\n4,1\n", "line 5.*from '2' to '4'.*lost sample"),
        ("t,y\n0,1\n1,1\n2,1\n2,1\n", "line 5.*order of time"),
        ("t,y\n2,1\n1,1\n0,1\n", "line 3.*order of time"),
        ("time,y\n" + "".join(f"2024-02-0{d}T10:00,1\n" for d in (1, 2, 3, 5)), "line 5"),
        ("time,y\n" + "".join(f"1/2/24 9:00:0{s} PM,1\n" for s in (1, 2, 3, 5)), "line 5"),
        (b"PK\3\4 sheet", "spreadsheet"),
    ],
)
@pytest.mark.parametrize("block_rows", [3, 100])
def test_what_cannot_be_read_is_named(read, text, cause, block_rows):
    with pytest.raises(InputError, match=cause):
        read(text, ["y"], block_rows=block_rows)


@pytest.mark.filterwarnings("error")
def test_times_may_jitter_pass_midnight_or_go_unchecked(read):
    for times in (["0", "1.1", "1.9", "3"], ["23:59:58", "23:59:59", "00:00:00"], ["0", "1", "", "3"]):
        assert read("t,y\n" + "".join(f"{t},1\n" for t in times), ["y"])[1] == times
    assert read("t,y\n0,1\n1,1\n7,1\n", ["y"], check_time=False)[1] == ["0", "1", "7"]
    assert read("y,T\n1,300\n1,280\n1,290\n", ["y"])[1] == []


def test_uneven_steps_get_one_warning_and_rough_stamps_get_none(read, recwarn):
    errors, rows = np.random.default_rng(0).uniform(-0.2, 0.2, 3000), np.arange(3000)
    for times, warned in ((rows + errors, 0), (rows + 1e-5 * rows**2, 0), (np.cumsum(1 + errors), 1)):
        read("t,y\n" + "".join(f"{t:.3f},1\n" for t in times), ["y"], block_rows=1000)
        assert ["are uneven" in str(warning.message) for warning in recwarn] == [True] * warned


@pytest.mark.parametrize("rows", [2, 5])
@pytest.mark.parametrize("end", ["", ","])
def test_an_oscilloscope_heads_more_columns_than_it_fills(read, rows, end):
    head = "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-6.0e-03,1.0e-05\n"
    with pytest.warns(UserWarning, match="line 2 .* units"):
        values, _ = read(head + "".join(f"{k},9,{k}.5{end}\n" for k in range(rows)), ["CH2"])
    assert values == [[k + 0.5] for k in range(rows)]


@pytest.mark.parametrize(
    "name",
    [
        "TimeUS",
        "TimeMS",
        "timeus",
        "millis",
        "micros()",
        "Milliseconds",
        "ms",
        "usec",
        "tMs",
        "ts",
        "timeStampNs",
        "%time",
        "header.stamp",
        "host_time",
        "ElapsedTime",
        "uptime_s",
        "SampleTimeFine",
        "epoch",
        "Ticks",
        "Zeitstempel",
    ],
)
def test_a_clock_by_any_usual_name_shows_a_lost_row(read, name):
    rows = "".join(f"IMU,{row},{5000 + 20 * k},1\n" for row, k in enumerate([0, 1, 2, 3, 5, 6]))
    with pytest.raises(InputError, match=r"line 6.*lost sample"):
        read(f"type,index,{name},y\n{rows}", ["y"])


@pytest.mark.filterwarnings("error")
def test_a_duration_is_not_taken_for_a_clock(read):
    for durations in ([5, 5, 5, 5, 5], [5, 7, 4, 9, 6]):
        assert read("y,loop_time\n" + "".join(f"1,{t}\n" for t in durations), ["y"])[1] == []


def test_another_sample_time_is_reported(read):
    with pytest.warns(UserWarning, match=r"advances by 0\.5 a row, but the problem's dt is 0\.1"):
        read(CLEAN, dt=0.1)
    with pytest.warns(UserWarning, match="advances by 1 a row"):
        read("time [s],y\n0.00,1\n1.00,1\n2.00,1\n", ["y"], dt=0.1)


@pytest.mark.filterwarnings("error")
def test_a_count_of_samples_is_not_a_time(read):
    assert read("k,y\n0,1\n1,1\n2,1\n", ["y"], dt=0.1)[1] == ["0", "1", "2"]


@pytest.mark.parametrize("text", ["y" * 2**21, "y\n" + "1," * 2**20, "y,z\n" + '"\n",' * 2**19], ids=range(3))
def test_an_endless_row_is_refused(read, text):
    with pytest.raises(LimitError):
        read(text, ["y"])


@pytest.fixture(scope="module")
def design():
    problem = Problem([[0.9]], [[1]], B=[[1]], disturbance=0.1, noise=0.2, initial_error=1, states=["=1+1"])
    return analyze(problem, [[0.5]])


def simulated(steps):
    rng, x = np.random.default_rng(0), np.ones(steps)
    u, d, noise = rng.normal(size=steps), rng.choice([-0.1, 0.1], steps), rng.choice([-0.2, 0.2], steps)
    for k in range(steps - 1):
        x[k + 1] = 0.9 * x[k] + u[k] + d[k]
    return x, x + noise, u


def log_of(y, u):
    return "k,y1,u1\n" + "".join(f"{k},{a},{b}\n" for k, (a, b) in enumerate(zip(y, u, strict=True)))


def test_the_intervals_hold_the_state_through_missing_samples(design, write):
    x, y, u = simulated(9000)
    y[[5, 6, 7, 8191, 8192]] = np.nan
    output = io.StringIO()
    summary = estimate_log(design, write(log_of(y, u)), output)
    header, *rows = csv.reader(output.getvalue().splitlines())
    table = np.array(rows, dtype=float)
    assert header == ["k", "'=1+1", "'=1+1_lower", "'=1+1_upper", "consistent"]
    assert (table[:, 2] <= x).all() and (x <= table[:, 3]).all() and table[:, 4].all()
    assert (summary.samples, summary.missing, summary.first_missing) == (9000, 5, LogRow(5, 7, "5"))
    direct = design.estimator(allow_missing=True).run(y, u)
    np.testing.assert_allclose(table[:, 1:4], np.hstack([direct.x, direct.lower, direct.upper]), atol=1e-13)


def test_the_digits_of_a_bound_are_never_inside_the_proved_one(design, write):
    output = io.StringIO()
    estimate_log(design, write(log_of(*simulated(50)[1:])), output)
    for k, (_, x, lower, upper, _) in enumerate(list(csv.reader(output.getvalue().splitlines()))[1:]):
        centre, bound = Fraction(float(x)), Fraction(design.bound_at(k)[0])
        assert Fraction(lower) <= centre - bound and Fraction(upper) >= centre + bound


def test_the_first_fault_is_found(design, write):
    _, y, u = simulated(40)
    y[30:] += 5
    assert estimate_log(design, write(log_of(y, u))).first_inconsistent == LogRow(30, 32, "30")


@pytest.mark.parametrize("make", [Design.estimator, lambda design: ShammaObserver(design.problem)])
def test_the_guarantee_never_returns_after_a_contradiction(design, make):
    _, y, u = simulated(60)
    y[20] += 5
    whole, halves, single = make(design).run(y, u), make(design), make(design)
    assert whole.consistent[40:].all()
    expected = [k < 20 for k in range(60)]
    assert whole.guaranteed.tolist() == expected
    parts = [halves.run(y[rows], u[rows]).guaranteed for rows in (slice(40), slice(0), slice(40, 60))]
    assert np.concatenate(parts).tolist() == expected
    assert [single.step(*sample).guaranteed for sample in zip(y, u, strict=True)] == expected
    assert Estimate(whole.x, whole.lower, whole.upper, whole.consistent).guaranteed.tolist() == expected


def test_the_plot_of_a_long_log_turns_grey_at_the_first_contradiction(design, write):
    _, y, u = simulated(9000)
    y[5003] += 5
    drawing = DesignFigure()
    log = "time,y1,u1\n" + "".join(f"{2 * k},{y[k]},{u[k]}\n" for k in range(9000))
    summary = estimate_log(design, write(log), on_block=drawing.add)
    assert summary.last.consistent and not summary.last.guaranteed
    figure = drawing.draw(["x"])
    assert "sample 5003 (time 10006)" in figure.get_suptitle()
    bands = {band.get_label(): band.get_paths()[0].vertices[:, 0] for band in figure.axes[0].collections}
    assert bands["guaranteed interval"].max() == 10004 and bands["interval, not guaranteed"].min() == 10006


def test_a_refusal_names_the_line_and_leaves_no_file(design, write, tmp_path):
    for log, cause in (
        ("y1,u1\n1,1\n1,\n", "line 3, column 'u1'"),
        ("y1,u1\n" + "1e308,1.7e308\n" * 3, "line 3"),
    ):
        with pytest.raises((InputError, ArithmeticError), match=cause):
            estimate_log(design, write(log), tmp_path / "out.csv")
    with pytest.raises(InputError, match="would overwrite"):
        estimate_log(design, write("y1,u1\n1,1\n"), tmp_path / "log.csv")
    assert [file.name for file in tmp_path.iterdir()] == ["log.csv"]


def test_a_design_that_cannot_widen_names_the_missing_row(write):
    polyhedral = load_design(Path(__file__).parents[1] / "files" / "format_1" / "piecewise-affine.json")
    with pytest.raises(InputError, match=r"line 4: .*missing"):
        estimate_log(polyhedral, write("Run 1\nt,y1\n0,1\n1,\n2,1\n"))


def test_times_stay_text(design, write):
    output = io.StringIO()
    log = 'time,y1,u1\n=1+1,0,0\n-0.50,0,0\n"@a,""b""",0,0\n\x1b[2J,0,0\n007,0,0\n'
    estimate_log(design, write(log), output, check_time=False)
    times = [row[0] for row in csv.reader(output.getvalue().splitlines())]
    assert times == ["time", "'=1+1", "-0.50", '\'@a,"b"', "\\x1b[2J", "007"]


def test_columns_never_share_a_name():
    assert header_line(["a"], ["a", "consistent"]).split(",")[::4] == ["a_", "consistent_"]


def test_memory_does_not_grow_with_the_log(write):
    peaks = []
    for rows in (2000, 20000):
        path = write("t,y\n" + "".join(f"{k},0.5\n" for k in range(rows)))
        tracemalloc.start()
        assert sum(len(block.lines) for block in read_csv(path, ["y"], block_rows=500)) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_a_thinned_log_keeps_every_extreme():
    x, flags, envelope = np.random.default_rng(0).normal(size=(50_000, 2)), np.ones(50_000, bool), Envelope()
    flags[31_234] = False
    for rows in np.array_split(np.arange(50_000), 23):
        times = [str(k / 2) for k in rows]
        envelope.add(times, rows >= 31_234, lower=x[rows] - 1, upper=x[rows] + 1, consistent=flags[rows])
    samples, time = envelope.line("sample"), envelope.time
    lower, upper = envelope.least("lower"), envelope.largest("upper")
    assert len(time) <= 4096 and (time[0], time[-1]) == (0, 24_999.5)
    for i in range(2):
        assert (np.interp(np.arange(50_000) / 2, time, lower[:, i]) <= x[:, i] - 1).all()
        assert (np.interp(np.arange(50_000) / 2, time, upper[:, i]) >= x[:, i] + 1).all()
    assert samples[envelope.least("consistent") == 0][0] == samples[envelope.least("part") == 1][0] == 31_234
    assert samples[envelope.least("part") == 0][-1] == 31_233
