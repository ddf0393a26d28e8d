import json
import math
import tomllib
import tracemalloc
import unicodedata

import numpy as np
import pytest

from polyobs import InfeasibleError, InputError, LimitError, load_problem
from polyobs.files.examples import example_names
from polyobs.files.problem_file import MAX_PROBLEM_BYTES
from polyobs.model.matlab_syntax import parse_matrix

PLANT = """\
states = ["höhe", "speed"]
A = [[0.7, 0.7], [-0.7, 0.7]]
E = [[1.0], [2.0]]
C = [[1.0, 1.0]]
disturbance = 0.25
noise = [0.5]
initial_error = [1.5, 2]
"""
TOML = PLANT + '[design]\nmethod = "lifted"\nmemory = 20\n'
JSON = json.dumps(tomllib.loads(TOML), indent=1, ensure_ascii=False)


@pytest.fixture
def load(tmp_path):
    def load(content, name="plant.toml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_problem(tmp_path / name)

    return load


def corners(polytope):
    return sorted(np.round(polytope.vertices, 9).tolist())


def with_initial_error(table):
    return PLANT.replace("[1.5, 2]", table)


SAVED_AS = {
    "clean": lambda text: text,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "decomposed": lambda text: unicodedata.normalize("NFD", text),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "fenced": lambda text: f"```text\n{text}\n```\n",
    "case": lambda text: text.replace("noise", "NOISE").replace("A", "a").replace("lifted", "Lifted"),
    "spaces": lambda text: text.replace("initial_error", " Initial Error "),
    "numbers as text": lambda text: text.replace("0.25", '"0.25"').replace("-0.7", '"−0.7"'),
    "whole number with a point": lambda text: text.replace("20", "20.0"),
}


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("text, name", [(TOML, "plant.toml"), (JSON, "plant.JSON")], ids=["toml", "json"])
def test_every_way_of_saving_gives_the_same_problem(load, form, text, name):
    problem = load(SAVED_AS[form](text), name)
    assert problem.A.tolist() == [[0.7, 0.7], [-0.7, 0.7]] and problem.E.tolist() == [[1], [2]]
    assert problem.states == ("höhe", "speed") and problem.design == {"method": "lifted", "memory": 20}
    assert corners(problem.disturbance) == [[-0.25], [0.25]] and corners(problem.noise) == [[-0.5], [0.5]]
    assert corners(problem.initial_error)[-1] == [1.5, 2]


def test_a_code_page_is_never_guessed_silently(load):
    with pytest.warns(UnicodeWarning, match="Windows-1252"):
        assert load(TOML.encode("cp1252")).states[0] == "höhe"
    with pytest.raises(InputError, match="save it as UTF-8"):
        load(TOML.replace("höhe", "уровень").encode("cp1251"))
    assert load(("# уровень\n" + TOML.replace("ö", "o")).encode("cp1251")).states[0] == "hohe"


@pytest.mark.parametrize(
    "table, expected",
    [
        ("{lower = [-1, 0], upper = 2}", [[-1, 0], [-1, 2], [2, 0], [2, 2]]),
        ("{A = [[-1, 0], [0, -1], [1, 1]], b = [0, 0, 1]}", [[0, 0], [0, 1], [1, 0]]),
        ('{A = "[-1 0; 1 0]", b = "[1; 1]", Ae = [1, -1], be = 0}', [[-1, -1], [1, 1]]),
        ('{Vertices = "[0 0; 2 0; 0 1; 0.1 0.1]"}', [[0, 0], [0, 1], [2, 0]]),
    ],
)
def test_a_bound_may_be_any_polytope(load, table, expected):
    assert corners(load(with_initial_error(table)).initial_error) == expected


@pytest.mark.parametrize("word", ["inf", '"inf"', '"[Inf]"', "{lower = -inf, upper = inf}"])
def test_a_disturbance_may_have_no_bound(load, word):
    assert not load(PLANT.replace("0.25", word)).disturbance.is_bounded


def test_a_continuous_model_is_sampled(load):
    text = 'continuous = true\ndt = 0.5\nA = "[0 1; 0 0]"\nB = "[0; 1]"\nE = "[0; 2]"\nC = "[1 0]"\n'
    problem = load(text + "disturbance = 1\nnoise = 1\ninitial_error = 1")
    np.testing.assert_allclose(problem.A, [[1, 0.5], [0, 1]], atol=1e-15)
    np.testing.assert_allclose(np.hstack([problem.B, problem.E]), [[0.125, 0.25], [0.5, 1]])


@pytest.mark.parametrize(
    "text, expected",
    [
        ("[0.7 0.7; -0.7 0.7]", [[0.7, 0.7], [-0.7, 0.7]]),
        ("[1,0;0,1];", [[1, 0], [0, 1]]),
        ("[ 1, 2 % first; row\n 3 ... more\n 4;\n]", [[1, 2], [3, 4]]),
        ("[1 -2 +.5 1/4 1d2 -Inf]", [1, -2, 0.5, 0.25, 100, -math.inf]),
        ("[1 2]'", [[1], [2]]),
        ("1E-3", 0.001),
    ],
)
def test_matrices_typed_as_in_matlab(text, expected):
    assert parse_matrix(text, "A").tolist() == expected


@pytest.mark.parametrize(
    "text",
    [
        "[1 - 2]",
        "[1-2]",
        "[1 2; 3]",
        "[0,7 0,7]",
        "[0,05]",
        "0,5",
        "eye(2)",
        "[[1 2] [3 4]]",
        "[1,,2]",
        "[10²]",
        "1/0",
    ],
)
def test_doubtful_matrices_are_refused(text):
    with pytest.raises(InputError, match=r"^A "):
        parse_matrix(text, "A")


@pytest.mark.parametrize(
    "text, cause",
    [
        (PLANT.replace("noise", "nosie"), "unknown key 'nosie': did you mean 'noise'"),
        (PLANT + "Noise = 1", "'noise' is given twice"),
        (PLANT + "noise = 1", "given twice"),
        (JSON.replace('"noise"', '"noise": 1, "noise"'), "'noise' is given twice"),
        (TOML + "dt = 1", r"'dt' is inside the table \[design\]"),
        (TOML + "gapp = 1", "did you mean 'gap'"),
        (PLANT + 'method = "linear"', r"in the \[design\] table"),
        (PLANT + "Ts = 1", "did you mean 'dt'"),
        (PLANT + "dt = 0", "continuous = true"),
        (PLANT + "continuous = true", "dt is missing"),
        (PLANT + 'continuous = "perhaps"', "true or false"),
        (PLANT.replace("disturbance", "d"), "may mean the matrix D or the disturbance"),
        (PLANT.replace("C = [[1.0, 1.0]]", ""), "C is missing"),
        (PLANT.replace("[[1.0, 1.0]]", "[[1, 1, 1]]"), "C has 3 columns"),
        (PLANT.replace("[[1.0, 1.0]]", "[[1, true]]"), r"C\[0\]\[1\]"),
        (PLANT.replace("[[1.0, 1.0]]", "[1 1]"), "MATLAB in quotes"),
        (PLANT.replace("-0.7", "nan"), r"A\[1, 0\] is NaN"),
        (PLANT.replace("0.25", "-1"), "disturbance has the negative"),
        (PLANT.replace("0.25", "0,25"), "decimal point"),
        (JSON.replace("-0.7", "null"), r"A\[1\]\[0\] is null"),
        (JSON.replace("20", "20,"), "trailing comma"),
        (with_initial_error("{lower = 1, upper = 0}"), "initial_error runs from 1 to 0"),
        (with_initial_error("{lower = 1}"), "upper is missing in initial_error"),
        (with_initial_error("{lower = 1, b = 1}"), "initial_error gives lower and b"),
        (with_initial_error("{vertices = [[1, 2, 3]]}"), "initial_error.vertices has 3 columns"),
        (with_initial_error("{A = [[1, 0]], b = [1, 2]}"), "in initial_error"),
        ("", "empty"),
        (TOML.encode("utf-16")[:-1], "damaged"),
    ],
    ids=lambda value: value[:30] if len(value) < 60 else "file",
)
def test_mistakes_are_named(load, text, cause):
    with pytest.raises(InputError, match=cause) as caught:
        load(text)
    assert "plant.toml" in str(caught.value)


def test_an_undetectable_plant_keeps_its_kind_of_error(load):
    with pytest.raises(InfeasibleError, match="höhe"):
        load(PLANT.replace("[[0.7, 0.7], [-0.7, 0.7]]", "[[2, 0], [0, 0]]").replace("1.0, 1.0", "0, 1"))


@pytest.mark.parametrize(
    "make",
    [
        lambda: "A = " + "[" * 10**4,
        lambda: '{"A": ' * 10**5,
        lambda: "a." * 10**5 + "a = 1",
        lambda: '"a".' * 10**5 + "a = 1",
        lambda: '{"A": [' + "[]," * 10**6 + "[]]}",
        lambda: "A = 1." + "1" * 10**6,
        lambda: "".join(f"[k{i}.a.a.a.a.a.a.a.a]\n" for i in range(3 * 10**4)),
        lambda: '{"C": 1, "A": "[' + "1;" * 10**6 + ']"}',
        lambda: "A = [" + "1," * 6 * 10**6 + "]",
    ],
)
def test_files_that_would_exhaust_the_parser_are_refused_in_little_memory(load, make):
    text = make().encode()
    tracemalloc.start()
    try:
        with pytest.raises(LimitError):
            load(text)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_brackets_in_text_and_comments_do_not_count_as_nesting(load):
    assert load(f'# {"[" * 50}\nname = "{"[." * 50}"\n' + PLANT).name == "[." * 50


def test_a_large_file_is_refused(tmp_path):
    with open(tmp_path / "big.json", "wb") as stream:
        stream.truncate(MAX_PROBLEM_BYTES + 1)
    with pytest.raises(LimitError, match="32 MiB"):
        load_problem(tmp_path / "big.json")


def test_examples_are_found_by_name_but_a_file_comes_first(load, tmp_path, monkeypatch):
    assert len(example_names()) >= 4 and all(load_problem(name).source for name in example_names())
    for path, cause in (("dorea-pimento", "'dorea-pimenta'"), ("no.toml", "cannot read"), (3, "file name")):
        with pytest.raises(InputError, match=cause):
            load_problem(path)
    load(PLANT, "dc-motor")
    monkeypatch.chdir(tmp_path)
    assert load_problem("dc-motor").states[0] == "höhe"


def test_outside_plants_load_with_their_figures(data_dir):
    files = sorted((data_dir / "plants").glob("*.json"))
    assert files
    for file in files:
        table, problem = json.loads(file.read_text(encoding="utf-8")), load_problem(file)
        assert all(getattr(problem, key).tolist() == table[key] for key in "ACE")


def test_a_square_E_without_a_disturbance_is_not_taken_for_a_mass_matrix(tmp_path):
    text = 'E = "[2 1; 1 2]"\nA = "[-1 0; 0 -2]"\nC = [1, 1]\nnoise = 1\ninitial_error = 1\n'
    (tmp_path / "p.toml").write_text(text + "continuous = true\ndt = 0.5")
    with pytest.raises(InputError, match="not a mass matrix"):
        load_problem(tmp_path / "p.toml")
    (tmp_path / "p.toml").write_text(text + "disturbance = 0")
    with pytest.warns(UserWarning, match="not a mass matrix"):
        load_problem(tmp_path / "p.toml")


def test_a_zonotope_is_read_by_its_generators(tmp_path):
    path, start = tmp_path / "plant.toml", 'A = "[0.5 0; 0 0.5]"\nC = "[1 0]"\nnoise = 1\ninitial_error = 1\n'
    path.write_text(start + 'disturbance = { generators = "[1 0 1; 0 1 1]", center = [1, 0] }', "utf-8")
    assert load_problem(path).disturbance.support([[1, 1], [-1, 0]]).tolist() == [5, 1]
    for table, words in (
        ("generators = [[1, 0], [0, 1], [1, 1]]", "one column for each generator"),
        ("generators = [[1], [1]], center = [0, 0, 0]", "center must hold 2"),
        ("center = [0, 0]", "generators"),
    ):
        path.write_text(start + f"disturbance = {{ {table} }}", "utf-8")
        with pytest.raises(InputError, match=words):
            load_problem(path)
