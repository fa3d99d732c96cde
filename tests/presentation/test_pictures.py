import io
import math
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shown import assert_legible, texts

from specope import presentation
from specope.presentation.canvas import limits

pytestmark = pytest.mark.filterwarnings("error")


def names(figure):
    return [label.get_text() for label in figure.axes[0].get_yticklabels()]


def row(axes, place):
    """The x of what is drawn in a row, by marker. The interval's line has the marker ""."""
    drawn = {}
    for line in axes.lines:
        if set(line.get_ydata()) == {place}:
            drawn.setdefault(line.get_marker(), []).extend(line.get_xdata())
    return drawn


def test_a_result_shows_each_fit_the_interval_and_the_coverage(fitted):
    figure, about = fitted.plot(), fitted.diagnostics
    convergence, final, coverage, _ = figure.axes
    curves = [tuple(line.get_ydata()) for line in convergence.lines]
    assert curves == [*about.fit_history, (fitted.value, fitted.value)]
    assert row(final, 0)[""] == list(fitted.interval)
    assert row(final, 1)["o"] == list(about.fit_values)
    assert tuple(coverage.lines[0].get_ydata()) == about.concentration
    assert {f"{about.effective_share:.1%}", "not measured"} <= set(texts(figure))
    assert_legible(figure)


def test_a_doubtful_result_says_so(result):
    doubtful = result(warnings=("Thin.",), converged=False, uncovered=0.25, simulated_share=2e-4)
    shown = " | ".join(texts(doubtful.plot()))
    for words in ("NOT reliable", "NOT reached", "25.0%", "<0.1%"):
        assert words in shown
    assert "NOT" not in " ".join(texts(result(converged=True).plot()))


@pytest.mark.parametrize(
    ("value", "stderr", "history"),
    [
        (0.0, 0.0, ((0.0,),)),
        (9.0, 0.0, ((9.0, 9.0),) * 3),
        (-9.87654e6, 1.0, ((-9.87653e6, -9.87654e6),)),
        (1.0, math.inf, ((0.0, 1.0),)),
        (1e35, 1e35, ((1.0, -1e20, 1e35, math.inf, math.nan),)),
        (1e-12, 1e-14, (tuple(np.linspace(0, 1e-12, 400)),)),
        (1.0, 0.1, ()),
    ],
)
def test_extreme_results_are_legible(result, value, stderr, history):
    figure = result(value, stderr, fit_history=history, second_opinion=value).plot()
    low, high = figure.axes[0].get_ylim() if history else figure.axes[0].get_xlim()
    assert low < value < high
    assert_legible(figure)


def test_a_comparison_shows_intervals_gaps_and_the_baseline(result, comparison):
    table = comparison({"c": result(1.0), "a": result(3.0), "b": result(2.9)}, baseline=2.0)
    figure = table.plot()
    values, gaps = figure.axes
    assert names(figure) == ["a", "b", "c", "(the log itself)"]
    assert row(values, 2)["o"] == [1.0]
    assert row(values, 2)[""] == list(table.results["c"].interval)
    assert row(gaps, 2)[""] == list(table.difference("c", "a").interval)
    assert row(values, 3)["s"] == [2.0]
    assert texts(figure).count("tied with best") == 1
    assert_legible(figure)


def test_an_unreliable_policy_is_marked_by_more_than_colour(result, comparison):
    figure = comparison({"a": result(2.0), "b": result(1.0, warnings=("Thin.",))}).plot()
    assert "o" in row(figure.axes[0], 0)
    assert "o" not in row(figure.axes[0], 1)
    assert texts(figure).count("NOT reliable") == 1


@pytest.mark.parametrize(("value", "stderr"), [(1.5, 1e9), (1.5, math.inf), (-1e30, 1e29)])
def test_one_wild_policy_does_not_flatten_the_others(result, comparison, value, stderr):
    wild = result(value, stderr, warnings=("Wide.",))
    figure = comparison({"a": result(2.0), "b": result(1.0), "wild": wild}).plot()
    low, high = figure.axes[0].get_xlim()
    assert 0 < low < 1 < 2 < high < 3
    assert "<" in row(figure.axes[0], names(figure).index("wild"))
    assert any(text.startswith("off the scale") for text in texts(figure))
    assert_legible(figure)


@pytest.mark.parametrize("count", [1, 2, 30])
def test_any_number_of_long_names_is_legible(result, comparison, count):
    long = [f"{'runs/WIDE_experiment/' * 9}step-{i}" for i in range(count)]
    figure = comparison({name: result(9.0, 0.0, warnings=("Thin.",)) for name in long}).plot()
    assert [name.rsplit("-")[-1] for name in names(figure)] == list(map(str, range(count)))
    assert_legible(figure)


def test_long_names_that_differ_in_the_middle_stay_apart(comparison):
    figure = comparison([f"{'runs/' * 20}seed={i}{'/policy' * 20}" for i in range(3)]).plot()
    assert all(f"seed={i}" in name for i, name in enumerate(names(figure)))
    assert_legible(figure)


def test_names_are_drawn_as_they_are_written(comparison):
    plain = [r"$\nonsense{$", "$5 or $6", "_first", "политика", "πολιτική", "", "50% <b>&"]
    figure = comparison([*plain, "a\nb\x1b\ud800", "策略一", "策略二", "\U00013000"]).plot()
    assert names(figure)[: len(plain) + 1] == [*plain, r"a\nb\x1b\ud800"]
    assert len(set(names(figure))) == len(plain) + 4
    assert_legible(figure)  # A missing glyph would warn, and bad mathtext would raise.


def test_the_users_settings_neither_change_nor_break_the_picture(comparison):
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        before = matplotlib.rcParams.copy()
        figure = comparison(["a_b", "c"]).plot()
        assert matplotlib.rcParams.copy() == before
        assert_legible(figure)


def test_a_figure_shows_in_a_notebook_and_saves(fitted):
    figure, buffer = fitted.plot(), io.BytesIO()
    assert figure._repr_png_().startswith(b"\x89PNG")
    figure.savefig(buffer, format="pdf")
    assert buffer.getvalue().startswith(b"%PDF")


def test_pyplot_is_never_imported(request, tmp_path):
    program = (
        "import sys, specope; table = specope.load_result(sys.argv[1]); table._repr_html_();"
        "assert 'matplotlib' not in sys.modules; table.plot(); table.report(sys.argv[2]);"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    sample = request.config.rootpath / "tests/data/results/comparison-v1.safetensors"
    subprocess.run([sys.executable, "-c", program, sample, tmp_path / "page.html"], check=True)


def test_other_objects_are_refused():
    with pytest.raises(ValueError, match="not a float"):
        presentation.plot(1.0)


@settings(derandomize=True, max_examples=200, database=None)
@given(st.lists(st.floats(-1e200, 1e200), max_size=4), st.lists(st.floats(), max_size=4))
def test_limits_are_finite_and_hold_what_is_needed(needed, wanted):
    low, high = limits(needed, wanted)
    assert -math.inf < low < high < math.inf
    assert all(low <= number <= high for number in needed)
