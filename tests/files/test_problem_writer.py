import pickle

import numpy as np
import pytest
from scipy.io import savemat

from polyobs import InputError, Parameter, Polyhedron, Problem, load_problem, save_problem
from polyobs.files.examples import example_names
from polyobs.files.problem_writer import rewrite_problem
from polyobs.model.problem import PROBLEM_KEYS, continuous_model, replaced

A, B, C = np.array([[0, 1 / 3], [-2, -np.pi]]), [[0], [1e-300]], [[1, 0], [0.1, 7e22]]
FULL = {
    "disturbance": [np.inf, 0.1],
    "noise": Polyhedron.from_vertices([[0, 0], [1 / 7, 0], [0, 1]]),
    "initial_error": Polyhedron.box([-1, 0], [2, 0]),
    "dt": 0.1,
    "name": 'a "b"\\\n[c]\xa0ö # \x1b',
    "states": ["höhe", "v"],
    "design": {"form": "current", "functional": [[1, 2]], "memory": 5},
    "x0": [0.1, -3],
    "offset": [0, 9.81],
    "output_offset": [1e-17, 2],
    "state_limits": Polyhedron([[1, -1]], [0.3]),
    "input_limits": Polyhedron.box([0], [np.inf]),
    "parameters": [
        Parameter("k", -0.1, 0.2, A=A / 7, D=[1, 2]),
        Parameter("g", 1, 2, kind="measured", B=[0, 1]),
    ],
}


def contents(value):
    if isinstance(value, Polyhedron):
        return contents([value.A, value.b, value.Ae, value.be])
    if isinstance(value, Problem):
        return contents([*(getattr(value, key) for key in PROBLEM_KEYS), continuous_model(value)])
    if isinstance(value, dict) or hasattr(value, "__dict__"):
        return {
            key: contents(part) for key, part in (value if isinstance(value, dict) else vars(value)).items()
        }
    return [*map(contents, value)] if isinstance(value, list | tuple | np.ndarray) else value


@pytest.mark.parametrize("suffix", ["toml", "json"])
@pytest.mark.parametrize(
    "problem",
    [
        Problem(A=A / 4, B=B, C=C, **FULL),
        Problem.from_system((A, B, C, [[0], [1]]), **FULL),
        Problem.from_system((A, B, C, 0), dt=1, noise=0, initial_error=np.float32(0.1)),
        Problem(A=0.5, C=1, B=0, noise=1, initial_error=0, state_limits=np.inf),
        *map(load_problem, example_names()),
    ],
)
def test_a_problem_reads_back_exactly(tmp_path, problem, suffix):
    save_problem(problem, tmp_path / f"p.{suffix}")
    assert contents(load_problem(tmp_path / f"p.{suffix}")) == contents(problem)
    assert contents(pickle.loads(pickle.dumps(problem))) == contents(problem) == contents(replaced(problem))


def test_another_format_is_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(InputError, match=r"\.toml or \.json"):
        save_problem(load_problem("dc-motor"), tmp_path / "p.mat")
    assert not list(tmp_path.iterdir())


TEXT = """\
# A tank.
continuous = true
dt = 2  # seconds
A = "[-1/3]"
C = 1
Initial_Error = 1  # a guess

[noise]
lower = 0
upper = 1

# Options.
[design]
gap = 0.1
"""


def test_rewriting_some_keys_keeps_the_rest_of_the_text(tmp_path):
    (source := tmp_path / "p.toml").write_text(TEXT)
    changes = {"initial_error": 1 / 3, "noise": 0.5, "disturbance": Polyhedron.box([0], [2]), "x0": 4}
    problem = replaced(load_problem(source), **changes)
    rewrite_problem(problem, source, source, changes)
    assert contents(load_problem(source)) == contents(problem)
    assert all(part in source.read_text() for part in ("# A tank.", "# seconds", '"[-1/3]"', "# a guess"))


@pytest.mark.parametrize("name, keys", [("q.json", ["noise"]), ("q.toml", [])])
def test_a_text_that_cannot_be_kept_still_gives_the_problem(tmp_path, name, keys):
    problem = replaced(load_problem("dc-motor"), noise=0.5)
    rewrite_problem(problem, tmp_path / name, "dc-motor", keys)
    assert contents(load_problem(tmp_path / name)) == contents(problem)


def test_parameters_in_every_kind_of_file(tmp_path):
    plant = {"A": 0.5, "C": 1, "noise": 1, "initial_error": 1}
    head = "".join(f"{key} = {value}\n" for key, value in plant.items())
    body = "lower = -1\nupper = 2\nA = 0.1\n"
    (tmp_path / "list.toml").write_text(head + "".join(f'[[parameters]]\nname = "{k}"\n{body}' for k in "pq"))
    (tmp_path / "named.toml").write_text(head + "".join(f"[parameters.{k}]\n{body}" for k in "pq"))
    parts = {"lower": -1, "upper": 2, "A": 0.1}
    np.savez(
        tmp_path / "p.npz", **plant, **{f"parameters.{k}.{key}": parts[key] for k in "pq" for key in parts}
    )
    structs = np.array(
        [(k, *parts.values()) for k in "pq"], dtype=[(key, object) for key in ("name", *parts)]
    )
    savemat(tmp_path / "p.mat", plant | {"parameters": structs})
    expected = Problem(**plant, parameters=[Parameter(k, **parts) for k in "pq"])
    assert [contents(load_problem(file)) for file in tmp_path.iterdir()] == [contents(expected)] * 4


@pytest.mark.parametrize(
    "text, cause",
    [
        ('[[parameters]]\nname = "k"\nlower = 0\nupper = 1\nA = 1\nx0 = 1', "move it above"),
        ('[[parameters]]\nname = "k"\nlower = 0\nA = 1', "upper is missing in the parameter 'k'"),
        ("parameters = [1, 2]", "must be a table"),
        ("input_limits = { lower = 0, upper = 1 }", "no inputs"),
        ("x0 = [1, 2]", "x0 has 2 entries"),
    ],
)
def test_mistakes_in_the_new_keys_are_named(tmp_path, text, cause):
    (tmp_path / "p.toml").write_text("A = 0.5\nC = 1\nnoise = 1\ninitial_error = 1\n" + text)
    with pytest.raises(InputError, match=cause):
        load_problem(tmp_path / "p.toml")
