import pytest
from shown import Page

QUICK = "--set simulator=false --set steps=1"


def test_distribution_prints_the_figures_asked_for(run):
    line = f"distribution switch.csv --gamma 1 --horizon 5 {QUICK} --policy"
    found = run(f"{line} LOGGED --cdf 0,4 --quantile 0.5 --json").json()
    assert [figure["at"] for figure in found["cdf"]] == [0, 4]
    assert found["cdf"][0]["interval"][0] < 1 / 16 < found["cdf"][0]["interval"][1]
    assert (found["cdf"][1]["value"], found["quantile"][0]["value"], found["cvar"]) == (1, 2, [])
    assert "mean of the worst 5% 4 " in " ".join(run(f"{line} agents:always").out.split())


def test_sensitivity_of_one_policy_and_of_two(run, folder):
    line = f"sensitivity switch.csv --gamma 0.5 {QUICK} --policy new=agents:always"
    found = run(f"{line} --odds 1,2 --odds 4 --json --report one.html --no-cross-check").json()
    assert [each["odds"] for each in found["bounds"]] == [1, 2, 4]
    assert found["bounds"][2]["bounds"] == pytest.approx([1, 1], abs=1e-3)
    page = Page((folder / "one.html").read_text("utf-8"))
    assert ["policy", "new"] in page.rows
    assert "No backtest was run" in page.text

    two = run(f"{line} --policy now=LOGGED --report two.html")
    assert two.out.startswith('"new" stays ahead')
    page = Page((folder / "two.html").read_text("utf-8"))
    assert ["policy", "augspeciv", "fqe", "wpdis", "wdr"] in page.rows
    assert all(words in page.text for words in ("switch.csv", "the gap is", "Hidden confounding"))


@pytest.mark.parametrize(
    ("line", "why"),
    [
        ("distribution --cvar 5", "Pass 0.05 for 5%"),
        ("distribution --cdf nan", "takes numbers"),
        ("sensitivity --odds 0.5", "from 1 up"),
        ("sensitivity --report out.pdf", "Name it out.html"),
        ("evaluate --report out.pdf", "Name it out.html"),
    ],
)
def test_bad_flags_are_refused_before_the_log_is_read(run, line, why):
    assert why in run(f"{line} missing.csv --policy agents:always --gamma 0.9").error()
