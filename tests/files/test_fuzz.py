"""Damaged files give a result or one of polyobs's errors, and no warning from numpy."""

import copy
import io
import json
import os
import random
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from polyobs import PolyobsError, Problem, analyze, load_design, load_problem
from polyobs.logs.estimate import estimate_log

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::UserWarning", "ignore::UnicodeWarning"
)

ROUNDS = int(os.environ.get("POLYOBS_FUZZ_ROUNDS", "250"))
DESIGNS = sorted((Path(__file__).parent / "format_1").glob("*.json"))

PLANT = """\
name = "tank"
states = ["a", "b"]
continuous = true
dt = 0.5
A = "[-1 0.5; 0 -2]"
B = [[1], [0]]
C = [[1, 0]]
noise = {lower = [-1], upper = [2]}
disturbance = {vertices = [[0, 0], [1, 0], [0, 1]]}
initial_error = {A = [[1, 0], [0, 1], [-1, -1]], b = [1, 1, 1]}
[design]
method = "lifted"
memory = 3
functional = [[1, 1]]
"""
LOGS = [
    'Run 1\ntime,y1,u1,note\ns,m,V,\n0.0,1.5,2,"a"\n0.5,,3,\n\n1.0,-1e-3,4,b\n',
    "Datum;Zeit;y1;u1\n1.2.2024;10:00:00;1,5;1.200,5\n1.2.2024;10:00:01;2;3\n",
    "when y1 u1\n2024-01-02T10:00 1 2\n2024-01-02T10:01 1 2\n2024-01-02T10:02 1 2\n",
]
TOKENS = [
    *(bytes([b]) for b in b"\"'[]{},;.=#-e0 \t\r\n\0\xff"),
    b"1e308",
    b"nan",
    b"inf",
    b"9" * 400,
    b"\xff\xfe",
]
VALUES = [
    None,
    True,
    -1,
    0,
    2.5,
    1e308,
    1e-320,
    10**400,
    "",
    "inf",
    "\ud800",
    [],
    [[]],
    {},
    {"a": 1},
    [[[1]]],
]
VALUES += [[1, [2]], ["a", 1], [None], [1e308, -1e308], "[1 2; 3 4]", "[]", float("nan"), [{}], 10**18]


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, kind = rng.randrange(len(data) + 1), rng.random()
        if kind < 0.4:
            data[at : at + 1] = rng.randbytes(1)
        elif kind < 0.95:
            data[at : at + rng.choice([0, 1, 5])] = rng.choice([*TOKENS, b"", data[at : at + 20] * 2])
        else:
            del data[at:]
    return bytes(data)


def with_a_wrong_value(table, rng):
    home = table = copy.deepcopy(table)
    while True:
        key = rng.choice(list(home) if isinstance(home, dict) else range(len(home)))
        if not isinstance(home[key], dict | list) or not home[key] or rng.random() < 0.25:
            break
        home = home[key]
    if rng.random() < 0.1:
        del home[key]
    else:
        home[key] = rng.choice(VALUES)
    return json.dumps(table).encode()


def survives(read, path, make):
    rng, refused = random.Random(0), 0
    for _ in range(ROUNDS):
        path.write_bytes(make(rng))
        try:
            read(path)
        except PolyobsError:
            refused += 1
    assert 0 < refused < ROUNDS


def binary(save, **options):
    stream, table = (
        io.BytesIO(),
        {"A": np.eye(2) / 2, "C": [[1, 0]], "initial_error": 1, "states": ["a", "b"]},
    )
    if save is savemat:
        savemat(stream, table | {"noise": {"lower": -1, "upper": 1}}, **options)
        return b" " * 124 + stream.getvalue()[124:]
    save(stream, **table, noise=1)
    return stream.getvalue()


@pytest.mark.parametrize(
    "name, data",
    [
        ("p.toml", PLANT.encode()),
        ("p.json", json.dumps(tomllib.loads(PLANT)).encode()),
        ("p.mat", binary(savemat)),
        ("z.mat", binary(savemat, do_compression=True)),
        ("p.npz", binary(np.savez)),
    ],
    ids=["toml", "json", "mat", "compressed mat", "npz"],
)
def test_damaged_problems(tmp_path, name, data):
    survives(load_problem, tmp_path / name, lambda rng: damaged(data, rng))


def test_problems_with_wrong_values(tmp_path):
    survives(load_problem, tmp_path / "p.json", lambda rng: with_a_wrong_value(tomllib.loads(PLANT), rng))


def test_damaged_designs(tmp_path):
    survives(load_design, tmp_path / "d.json", lambda rng: damaged(rng.choice(DESIGNS).read_bytes(), rng))


def test_designs_with_wrong_values(tmp_path):
    tables = [json.loads(file.read_text()) for file in DESIGNS]
    survives(load_design, tmp_path / "d.json", lambda rng: with_a_wrong_value(rng.choice(tables), rng))


@pytest.mark.parametrize("log", LOGS, ids=["commas", "semicolons", "spaces"])
def test_damaged_logs(tmp_path, log):
    d = analyze(Problem(0.5, 1, B=1, disturbance=1, noise=1, initial_error=1, dt=0.5), 0.2)
    survives(
        lambda path: estimate_log(d, path, io.StringIO()),
        tmp_path / "l.csv",
        lambda rng: damaged(log.encode(), rng),
    )
