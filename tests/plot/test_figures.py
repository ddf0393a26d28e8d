import subprocess
import sys
import xml.etree.ElementTree as ET
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from matplotlib import rc_context

from polyobs import InputError, LimitError, Problem, analyze, design, load_problem, monte_carlo
from polyobs.certify.design import Design
from polyobs.model.estimate import Estimate
from polyobs.plot import plot_comparison, plot_design, plot_estimates, plot_monte_carlo, save_figure
from polyobs.simulation.comparison import compare_online
from tests.simulation.cases import ROTATION, UNIT, lopsided, made, paper

pytestmark = pytest.mark.filterwarnings("error")


def drawn(ax, label):
    return [artist for artist in ax.get_children() if str(artist.get_label()).strip() == label]


def texts(figure, folder):
    with rc_context({"svg.fonttype": "none"}):
        save_figure(figure, folder / "figure.svg")
    return [node.text or "" for node in ET.parse(folder / "figure.svg").iter() if node.tag.endswith("}text")]


def test_the_design_shows_its_sets_bounds_and_floors():
    d = made("contractive")
    sets, _, _, second = plot_design(d).axes
    for label, area in (("error set", d.error_set.volume), ("initial error", 4)):
        x, y = drawn(sets, label)[0].get_xy().T
        assert abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 == pytest.approx(area, rel=1e-4)
    assert drawn(second, "guaranteed bound")[0].get_ydata()[:3] == pytest.approx(
        [d.bound_at(k)[1] for k in range(3)]
    )
    assert drawn(second, "floor in the limit")[0].get_ydata()[0] == pytest.approx(2.6333, rel=0.01)


def test_the_steady_set_is_the_zonotope_of_the_impulse_response():
    problem, gain = paper(), np.array([[0.6], [0.1]])
    closed, inputs = problem.A - gain @ problem.C, np.hstack([problem.E, gain])
    generators = np.hstack([np.linalg.matrix_power(closed, k) @ inputs for k in range(200)])
    corners = drawn(plot_design(analyze(problem, gain)).axes[1], "steady set")[0].get_xy()
    directions = np.random.default_rng(0).normal(size=(50, 2))
    ratios = (directions @ corners.T).max(axis=1) / np.abs(directions @ generators).sum(axis=1)
    assert ratios.min() >= 1 and ratios.max() < 1.03


def test_the_ticks_of_a_design_do_not_collide():
    figure = plot_design(design(load_problem("three-tanks")))
    figure.draw_without_rendering()
    for ax in figure.axes:
        boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
        assert all(left.x1 < right.x0 for left, right in pairwise(boxes))


def test_a_large_start_does_not_flatten_a_simulation():
    d = analyze(Problem(A=0.5, C=1, disturbance=1, noise=1, initial_error=1000), [[0]])
    (ax,) = plot_monte_carlo(monte_carlo(d, runs=2, steps=60)).axes
    assert ax.get_ylim() == pytest.approx((-4, 4), rel=1e-3) and "reaches 10" in ax.get_title("right")


@pytest.mark.parametrize(("n", "panels"), [(1, 3), (3, 9), (40, 18)])
def test_any_size_and_errors_that_are_zero(n, panels, tmp_path, monkeypatch):
    def refuse(_):
        raise LimitError("too slow")

    if n > 3:
        monkeypatch.setattr(Design, "peak_floor", property(refuse))
    problem = Problem(np.eye(n) / 2, np.eye(1, n), noise=0, initial_error=np.arange(n))
    d = analyze(problem, np.zeros((n, 1)))
    figure = plot_design(d)
    assert len(figure.axes) == panels
    assert any("12 of 40" in text for text in texts(figure, tmp_path)) == (n == 40)
    plot_comparison({"lifted": d}).draw_without_rendering()
    assert len(plot_monte_carlo(monte_carlo(d, runs=1, steps=1)).axes) == min(n, 12)


def test_a_lopsided_initial_error_is_drawn_inside_the_error_set():
    d = design(lopsided(), functional=[[1, 1, 0]])
    outer, _, inner = (bars[0].get_bbox() for bars in plot_design(d).axes[0].containers)
    assert inner.width == pytest.approx(4) and outer.x0 <= inner.x0 and inner.x1 <= outer.x1


def test_a_slow_bound_keeps_its_first_steps():
    d = analyze(Problem([[0.999]], [[1]], disturbance=1e-3, noise=1, initial_error=5), [[0]])
    line = drawn(plot_design(d).axes[-1], "guaranteed bound")[0]
    assert line.get_ydata() == pytest.approx(1 + 4 * 0.999 ** line.get_xdata())
    assert line.get_xdata()[:50].tolist() == list(range(50)) and line.get_xdata()[-1] > 5000


def test_names_stay_text(tmp_path):
    names = ["$a_$", "温\x00<&\\$"]
    d = analyze(Problem(ROTATION, [[1, 1]], states=names, name="$^$", **UNIT), [[0.6], [0.1]])
    zeros = np.zeros((2, 2))
    for figure in (
        plot_design(d),
        plot_monte_carlo(monte_carlo(d, runs=2, steps=3)),
        plot_comparison({"$b_$": d, "_hidden": d, "$c_$": "a reason"}),
        plot_estimates(Estimate(zeros, zeros, zeros, [True, True]), names=names),
    ):
        assert {"$a_$", "温 <&\\$"} <= set(texts(figure, tmp_path))


def test_the_comparison_is_relative_to_the_lifted_floor():
    designs = {"kalman": made("gain"), "polyhedral": "too many vertices", "lifted": made("lifted")}
    figure = plot_comparison(designs, compare_online(paper(), designs, steps=4))
    steady = next(ax for ax in figure.axes if ax.get_ylabel() == "steady bound / floor")
    heights = drawn(steady, "kalman")[0].get_ydata()
    assert [float(text.get_text()) for text in steady.texts[:2]] == pytest.approx(heights, rel=0.01)
    assert {ax.get_yscale() for ax in figure.axes} == {"log"}
    assert heights == pytest.approx(made("gain").steady_bound / [1.7, 2.6333], rel=0.01)
    methods = {line.get_label().split()[0] for line in steady.lines}
    assert methods == {"kalman", "lifted", "shamma", "zonotopic", "tracker", "floor"}
    assert "not applicable: polyhedral" in figure.get_suptitle()
    assert "least bound" in plot_comparison({"kalman": made("gain"), "lifted": "no"}).axes[0].get_ylabel()
    with pytest.raises(InputError, match="nothing to compare"):
        plot_comparison({"lifted": "no"})


def test_violations_are_marked():
    d = made("gain")
    result = monte_carlo(
        replace(d, peak_bound=d.peak_bound * [1, 0.5]), runs=50, steps=20, sampling="vertices"
    )
    first, second = plot_monte_carlo(result).axes
    marks = np.concatenate([line.get_ydata() for line in drawn(second, "violation")])
    assert not drawn(first, "violation") and (np.abs(marks) > d.peak_bound[1] / 2).all()


def test_a_long_run_is_thinned_and_keeps_its_spike_and_its_fault():
    x, consistent = np.zeros((300_000, 1)), np.ones(300_000, dtype=bool)
    x[123_457], consistent[200_001] = 7.0, False
    upper = x + 1
    upper[-5:] = np.inf
    figure = plot_estimates(Estimate(x, x - 1, upper, consistent))
    line = drawn(figure.axes[0], "estimate")[0].get_ydata()
    assert len(line) < 5000 and line.max() == 7 and "200001" in figure.get_suptitle()
    assert drawn(figure.axes[0], "inconsistent sample")
    figure.draw_without_rendering()


def test_an_empty_run_is_drawn_and_a_ragged_one_refused():
    none = np.zeros((0, 1))
    assert len(plot_estimates(Estimate(none, none, none, [])).axes) == 1
    with pytest.raises(InputError, match="a row for each sample"):
        plot_estimates(Estimate(none, none, none, [True, True]), time=[0, 1])


def test_saving(tmp_path):
    figure = plot_estimates(Estimate([[0]], [[-1]], [[1]], [True]))
    for name, magic in (("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF")):
        save_figure(figure, tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(magic)
    for name, words in (("a.xyz", r"end the name in \.png"), ("a", "format"), ("missing/a.png", "folder")):
        with pytest.raises(InputError, match=words):
            save_figure(figure, tmp_path / name)
    assert len(list(tmp_path.iterdir())) == 2


def test_pyplot_is_left_alone(tmp_path):
    code = (
        "import sys; from polyobs import plot; assert 'matplotlib' not in sys.modules;"
        "from polyobs.policies.estimator import Estimate;"
        "plot.save_figure(plot.plot_estimates(Estimate([[0]], [[-1]], [[1]], [True])), 'a.png');"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
