import ctypes
import json
import re
import shutil
import subprocess

import numpy as np
import pytest

from polyobs import InputError, LimitError, Problem, analyze
from polyobs.codegen import c_export
from polyobs.codegen.c_bounds import schedule_of
from polyobs.codegen.c_export import export_c
from polyobs.model.problem import bounds_of
from polyobs.policies.guarantee import Guarantee
from polyobs.policies.linear import LinearPolicy
from tests.codegen.compiled import Compiled, compiler
from tests.simulation.cases import KINDS, ROTATION, UNIT, made, paper, plant_run

HOSTILE = [
    "*/ x",
    "a /* b",
    "??/",
    "ends with \\",
    "two\\\nlines",
    "Δθ 温度 \u202e",
    "$state %s",
    "*\\\n/",
    "???=",
]


def build(d, folder, **options):
    export = export_c(d, folder / "observer", **options)
    return export, Compiled(export, len(d.names))


def slow():
    """Its bounds ring for tens of thousands of steps."""
    A = 0.9995 * np.array([[np.cos(0.002), np.sin(0.002)], [-np.sin(0.002), np.cos(0.002)]])
    return analyze(Problem(A, [[1, 0]], disturbance=1e-4, noise=0.1, initial_error=5), [[1e-4], [0]])


def samples(problem, steps):
    """Outputs and inputs with a burst of faults. Unstable plants and unknown inputs get noise alone."""
    if bounds_of(problem).unknown_input.size or np.abs(np.linalg.eigvals(problem.A)).max() > 1:
        y, u = 0.04 * np.random.default_rng(0).uniform(-1, 1, (steps, len(problem.C))), np.zeros((steps, 0))
    else:
        _, y, u = plant_run(problem, steps, seed=0)
    y[steps // 2 : steps // 2 + 40] += np.linspace(-20, 20, 40)[:, None]
    return y, u


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "online-lp"])
def test_c_agrees_with_python_on_a_long_run(kind, tmp_path):
    d = made(kind)
    export, code = build(d, tmp_path)
    y, u = samples(d.problem, 20_000)
    x0 = np.full(len(d.problem.A), 1e-3)
    ours, theirs = code.run(y, u, x0), d.estimator(x0).run(y, u)
    for key in ("x", "lower", "upper"):
        np.testing.assert_allclose(getattr(ours, key), getattr(theirs, key), rtol=0, atol=1e-11)
    assert np.array_equal(ours.consistent, theirs.consistent) and not ours.consistent.all()
    assert export.widening == 0 and export.state_bytes == code.library.state_bytes()


def test_the_allowance_for_rounding_is_kept(tmp_path):
    d, x0 = made("every-feature"), [1e17, -1e17, 1e16]
    x, y, u = plant_run(d.problem, 200, seed=1, x0=x0, input_size=1e17)
    ours, theirs = build(d, tmp_path)[1].run(y, u, x0), d.estimator(x0).run(y, u)
    truth = x @ d.functional.T
    assert ours.consistent.all() and (ours.lower <= truth).all() and (truth <= ours.upper).all()
    assert (ours.upper - ours.lower > 10 * d.peak_bound).all()
    np.testing.assert_allclose(ours.upper - ours.lower, theirs.upper - theirs.lower, rtol=0.05)


def test_past_the_headroom_nothing_is_claimed(tmp_path):
    d = made("contractive")
    code = build(d, tmp_path)[1]
    for size, bounded in ((1e3, True), (1e12, False)):
        for result in (code.run([size], x0=[size, 0]), d.estimator([size, 0]).run([size])):
            assert np.isfinite(result.upper).all() == bounded


@pytest.mark.parametrize(("rows", "excess"), [(1024, 5e-4), (32, 0.5)])
def test_long_tables_are_compressed_outward(rows, excess, tmp_path):
    d = slow()
    export, code = build(d, tmp_path, table_rows=rows)
    y = np.zeros((len(d._guarantee.lower) + 100, 1))
    ours, theirs = code.run(y), d.estimator().run(y)
    assert len(y) > 30_000 and export.constant_bytes < 30 * rows + 500
    assert (ours.lower <= theirs.lower).all() and (ours.upper >= theirs.upper).all()
    assert (ours.upper / theirs.upper).max() - 1 <= export.widening + 1e-12 < excess
    assert np.array_equal(ours.upper[-1], theirs.upper[-1])


@pytest.mark.parametrize("rows", [4, 9, 60])
def test_compression_holds_rough_and_unbounded_tables(rows):
    rng = np.random.default_rng(rows)
    upper = np.cumsum(rng.standard_normal((500, 2)), axis=0) * [1e-8, 1e8]
    lower, watched = upper - rng.random((500, 2)) * [1e-8, 1e8], rng.random((300, 1))
    watched[:37] = np.inf
    none = np.zeros(0)
    schedule = schedule_of(Guarantee(lower, upper, none, -watched, watched, none, none), rows)
    k = np.arange(600)
    line = np.searchsorted(schedule.starts, k, side="right") - 1
    reach = schedule.bases[line] + schedule.slopes[line] * (k - schedule.starts[line])[:, None]
    exact = np.hstack([side.take(k, axis=0, mode="clip") for side in (-lower, watched, upper, watched)])
    assert 2 * len(schedule.starts) <= rows and (reach[:, schedule.columns] >= exact).all()


@pytest.mark.parametrize("kind", ["every-feature", "contractive"])
def test_bad_numbers_never_give_a_false_interval(kind, tmp_path):
    d = made(kind)
    code = build(d, tmp_path)[1]
    _, y, u = plant_run(d.problem, 8, seed=2)
    for signal in (y, u) if u.size else (y,):
        for value in (np.nan, np.inf, -np.inf):
            kept, signal[3, -1] = signal[3, -1], value
            result = code.run(y, u)
            signal[3, -1] = kept
            assert result.consistent.tolist() == [True] * 3 + [False] * 5
            assert (result.lower[3:] == -np.inf).all() and (result.upper[3:] == np.inf).all()
    assert (code.run(y, u, np.full(len(d.problem.A), np.nan)).upper == np.inf).all()
    assert not np.isnan(code.run(np.full_like(y, 1.7e308), u).upper).any()
    assert code.run(y, u).consistent.all()


def test_a_missing_input_is_no_crash(tmp_path):
    d = made("every-feature")
    result = build(d, tmp_path)[1].run(np.zeros((3, 2)), None)
    assert not result.consistent.any() and (result.upper == np.inf).all()


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("make", [lambda: made("every-feature"), lambda: made("contractive"), slow])
@pytest.mark.filterwarnings("ignore:rounding in single precision")
def test_the_stated_costs_are_the_real_ones(make, precision, tmp_path):
    d = make()
    export = export_c(d, tmp_path / "observer", precision=precision)
    source, header = export.source.read_text(), export.header.read_text()
    assert re.sub(r"\d+ \* i\]", "]", source).count(" * ") == 1  # a stride in an index is no real number
    tables = " + ".join(f"sizeof {name}" for name in re.findall(r"static const \w+ (\w+)\[", source))
    counted = source.replace("sum += a[i] * b[i];", "sum += a[i] * b[i], products++;")
    export.source.write_text(f"long products;\n{counted}\nlong constants = {tables};\n")
    code = Compiled(export, len(d.names))
    products, totals = ctypes.c_long.in_dll(code.library, "products"), []
    for steps in range(20):
        products.value = 0
        code.run(np.zeros((steps, len(d.problem.C))), np.zeros((steps, d.problem.B.shape[1])))
        totals.append(products.value)
    assert export.state_bytes == code.library.state_bytes()
    assert np.diff(totals).max() == export.multiplications
    assert ctypes.c_long.in_dll(code.library, "constants").value == export.constant_bytes
    assert f"Memory: {export.memory_bytes} bytes" in header and f"step: {export.multiplications}\n" in header


def test_only_libm_is_needed(tmp_path):
    if shutil.which("nm") is None:
        pytest.skip("there is no nm")
    export = export_c(made("every-feature"), tmp_path / "observer")
    assert compiler("-c", "-fno-stack-protector", export.source, "-o", tmp_path / "o.o").returncode == 0
    needed = subprocess.run(["nm", "-u", tmp_path / "o.o"], capture_output=True, text=True, check=True).stdout
    assert {line.split()[-1].strip("_") for line in needed.splitlines()} <= {"nextafter", "fabs"}


def test_names_stay_text(tmp_path):
    n = len(HOSTILE)
    problem = Problem(np.eye(n) / 2, np.eye(1, n), name="*/ #error", states=HOSTILE, outputs=["/*"], **UNIT)
    export, _ = build(analyze(problem, np.zeros((n, 1))), tmp_path)
    header = export.header.read_text(encoding="ascii")
    assert [json.loads(name) for name in re.findall(r' x\[\d\]: (".*"),', header)] == HOSTILE


def test_the_smallest_design_compiles(tmp_path):
    problem = Problem([[0.0]], [[1.0]], B=[[0.0]], noise=0, initial_error=0)
    d = analyze(problem, LinearPolicy([[0.0]], np.zeros((2, 1, 1)), offsets=[[0.0]]))
    assert build(d, tmp_path)[1].run([0.0, 1.0]).consistent.tolist() == [True, False]


@pytest.mark.parametrize(
    ("name", "stem", "prefix"),
    [
        ("a.c", "a", "a"),
        ("a.h", "a", "a"),
        ("v1.2", "v1.2", "v1_2"),
        ("2 tanks é.c", "2 tanks é", "observer_2_tanks"),
    ],
)
def test_file_names(name, stem, prefix, tmp_path):
    export = export_c(made("gain"), tmp_path / name)
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"{stem}.c", f"{stem}.h"]
    assert export.prefix == prefix and compiler("-fsyntax-only", export.source).returncode == 0


def test_what_would_void_the_guarantee_does_not_compile(tmp_path):
    export = export_c(made("gain"), tmp_path / "observer")
    assert "fast math" in compiler("-fsyntax-only", "-ffast-math", export.source).stderr
    header = export.header.read_text()
    export_c(analyze(Problem(ROTATION, [[1, 1]], **UNIT), [[0.6], [0.1]]), export.source)
    export.header.write_text(header)
    assert "another export" in compiler("-fsyntax-only", export.source).stderr


def test_refusals_write_nothing(tmp_path, monkeypatch):
    d = made("gain")
    (tmp_path / "taken.h").mkdir()
    for design, name, options, words in [
        (made("online-lp"), "a", {}, "linear program"),
        (paper(), "a", {}, "expected a Design"),
        (d, "a", {"prefix": "a b"}, "not a C name"),
        (d, "a", {"table_rows": 1}, "table_rows"),
        (d, 'a"b', {}, "cannot include"),
        (d, "math", {}, "would hide"),
        (d, "taken", {}, "cannot write"),
    ]:
        with pytest.raises(InputError, match=words):
            export_c(design, tmp_path / name, **options)
    monkeypatch.setattr(c_export, "MAX_CONSTANT_BYTES", 100)
    with pytest.raises(LimitError, match="smaller memory"):
        export_c(d, tmp_path / "a")
    assert [path.name for path in tmp_path.iterdir()] == ["taken.h"]
