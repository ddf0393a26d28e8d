import json
from dataclasses import replace

import numpy as np
import pytest

from polyobs import InputError, LimitError, Polyhedron, Problem, VerificationError, analyze, load_problem
from polyobs.files import design_file, documents
from polyobs.files.design_file import load_design, save_design
from polyobs.geometry.polyhedron import given_arrays
from polyobs.policies.linear import LinearPolicy, Recursion, Startup


@pytest.fixture(scope="module")
def design():
    rng = np.random.default_rng(1)
    problem = Problem(
        [[0.5, 1 / 3], [0, 0.6]],
        [[1, 0.1]],
        B=[[1e-300], [2]],
        D=[[np.pi]],
        disturbance=Polyhedron.from_vertices([[0, 0], [0.1, 0], [0, 0.3], [0.01, 0.01]]),
        noise=Polyhedron.box([-0.1], [0.7]),
        initial_error=Polyhedron([[3, 0], [-1, 0], [1, 0]], [1, 1, 9], Ae=[[1, -1]], be=[0]),
        dt=0.1,
        name='"\x1b ho\u0308he\xa0[[[ ',
        states=["*/ x", "水"],
        design={"functional": [[1, 2]], "memory": 3},
    )
    policy = LinearPolicy(
        rng.normal(size=(2, 1)) / 10,
        rng.normal(size=(80, 1, 1)),
        (Startup(0, 1, 3, rng.normal(size=(2, 1))),),
        Recursion([[0.5]], [[1.0]], [[0.25]]),
        rng.normal(size=(3, 1)),
    )
    return analyze(problem, policy, functional=[[1, -1 / 7]])


@pytest.fixture
def edited(design, tmp_path):
    def edited(change):
        save_design(design, tmp_path / "d.json")
        table = json.loads((tmp_path / "d.json").read_text())
        change(table)
        (tmp_path / "d.json").write_text(json.dumps(table))
        return tmp_path / "d.json"

    return edited


def test_nothing_is_lost_or_rounded(design, tmp_path):
    save_design(design, tmp_path / "d.json")
    loaded = load_design(tmp_path / "d.json")
    loaded.verify()
    for key in ("steady_bound", "peak_bound", "functional", "method", "form", "gap", "contraction"):
        np.testing.assert_array_equal(getattr(loaded, key), getattr(design, key))
    for key in (*"ABCDE", "dt", "name", "states", "inputs", "outputs", "design"):
        np.testing.assert_equal(getattr(loaded.problem, key), getattr(design.problem, key))
    for key in ("disturbance", "noise", "initial_error"):
        np.testing.assert_equal(
            given_arrays(getattr(loaded.problem, key)), given_arrays(getattr(design.problem, key))
        )
    y, u = np.random.default_rng(0).normal(size=(2, 100, 1))
    np.testing.assert_equal(vars(loaded.estimator().run(y, u)), vars(design.estimator().run(y, u)))


def test_an_unbounded_disturbance_is_strict_json(tmp_path):
    problem = Problem([[0.5]], [[1]], E=[[0, 1]], disturbance=[np.inf, 1], noise=1, initial_error=1)
    save_design(analyze(problem, [[0.1]]), tmp_path / "d.json")
    table = json.loads((tmp_path / "d.json").read_text(), parse_constant=pytest.fail)
    assert table["version"] == 1 and table["problem"]["disturbance"]["lower"] == ["-inf", -1]
    assert not load_design(tmp_path / "d.json").problem.disturbance.is_bounded


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.update(steady_bound=[table["steady_bound"][0] * 0.999]),
        lambda table: table.update(peak_bound=[0]),
        lambda table: table["problem"]["noise"].update(upper=[5]),
        lambda table: table["policy"].update(gain=[[9], [9]]),
        lambda table: table["options"].update(form="predictor"),
    ],
)
def test_an_edited_file_loads_and_fails_verify(edited, change):
    loaded = load_design(edited(change))
    with pytest.raises(VerificationError):
        loaded.verify()


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda table: table.update(version=3, news=1), "version '?3.*newer polyobs"),
        (lambda table: table.pop("format"), "format"),
        (lambda table: table.pop("peak_bound"), "peak_bound is missing"),
        (lambda table: table.update(steady_floor=[1]), "unknown key 'steady_floor'"),
        (lambda table: table["policy"].update(kind="pickle"), "unknown kind"),
        (lambda table: table["policy"].update(gain=[[1]]), "gain has the shape"),
        (lambda table: table["policy"]["taps"].update(shape=[10**9, 10**9, 1]), "taps is damaged"),
        (lambda table: table["options"].pop("functional"), "steady_bound has the shape"),
    ],
)
def test_a_malformed_file_is_refused(edited, change, cause):
    with pytest.raises(InputError, match=cause):
        load_design(edited(change))


def test_a_problem_and_a_design_are_told_apart(edited, tmp_path):
    with pytest.raises(InputError, match="a saved design, not a problem"):
        load_problem(edited(lambda table: None))
    (tmp_path / "p.json").write_text('{"A": 1}')
    (tmp_path / "p.toml").write_text("A = 1")
    for path in (tmp_path / "p.json", tmp_path / "p.toml", "dc-motor"):
        with pytest.raises(InputError, match="a problem, not a saved design"):
            load_design(path)


@pytest.mark.parametrize("module, limit", [(design_file, "MAX_DESIGN_BYTES"), (documents, "MAX_VALUES")])
def test_what_could_not_be_loaded_is_not_saved(design, tmp_path, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 50)
    with pytest.raises(LimitError):
        save_design(design, tmp_path / "d.json")
    assert not list(tmp_path.iterdir())


def test_only_designs_of_known_kinds_are_saved(design, tmp_path):
    for value, cause in ((design.problem, "expected a Design"), (replace(design, policy=3), "no saved form")):
        with pytest.raises(InputError, match=cause):
            save_design(value, tmp_path / "d.json")
