import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.sparse import csc_array

from polyobs import NumericalError
from polyobs.geometry.lp import LinearProgram, solve_lp


@pytest.mark.parametrize("form", [np.array, csc_array])
def test_tiny_rows_are_kept_and_multipliers_refer_to_the_rows_as_given(form):
    A, Ae, c = (
        np.array([[1e-14, 0, 0], [0, 4e12, 0]]),
        np.array([[1.0, 1, -1]]),
        np.array([-1e-12, -2e-12, -1e-12]),
    )
    solution = solve_lp(c, form(A), [1e-14, 8e12], form(Ae), [0])
    assert solution.x == pytest.approx([1, 2, 3])
    assert c + solution.duals @ A + solution.equality_duals @ Ae == pytest.approx(np.zeros(3), abs=1e-24)


def test_statuses():
    assert solve_lp([1, 0], [[1, 0]], [1]).value == -np.inf
    assert solve_lp([1, 0], [[0, 1], [0, -1]], [1, -2]).status == "infeasible"  # its dual is infeasible too
    assert solve_lp([], np.zeros((1, 0)), [-1]).status == "infeasible"
    assert solve_lp([], np.zeros((1, 0)), [1]).value == 0
    assert solve_lp([-1], [[1]], [1e25]).x == [1e25]
    with pytest.raises(NumericalError):
        solve_lp([1], [[1]], [np.nan])


def test_a_model_follows_its_changes():
    program = LinearProgram([1, 1], [[-1, 0], [1, 0]], [np.inf, np.inf], Ae=[[1, -1]], be=[1], lower=0)
    assert program.solve().value == 1
    program.set_rhs([-3, 2])
    assert program.solve().status == "infeasible"
    program.set_rhs(np.inf, rows=1)
    assert program.solve().value == 5
    program.set_cost([-1, 0])
    assert program.solve().status == "unbounded"
    program.set_cost([0, -1])
    program.set_rhs([-3, 6], be=[-2])
    assert program.solve().value == -8


def test_short_lived_threads():
    for bound in range(10):
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(solve_lp, [-1], [[1]], [bound]).result().value == -bound


SHARED_HIGHS = """
from concurrent.futures import ThreadPoolExecutor
from itertools import product
import highspy
from polyobs.geometry.lp import solve_lp

def ours():
    assert solve_lp([-1], [[1]], [3]).value == -3

def theirs():
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 2)
    highs.addVar(1, 2)
    highs.changeColCost(0, 1)
    highs.run()
    assert highs.getModelStatus().name == "kOptimal" and highs.getObjectiveValue() == 1

def in_turn(solves):
    for solve in solves:
        solve()

for solves in product([ours, theirs], repeat=3):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(in_turn, [solves, solves[::-1]]))
in_turn([ours, theirs, ours, theirs])
"""


def test_a_users_own_highs_keeps_its_threads_in_any_order():
    done = subprocess.run([sys.executable, "-c", SHARED_HIGHS], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
