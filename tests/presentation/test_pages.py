import base64
import runpy
from pathlib import Path
from xml.etree import ElementTree

import pytest
from shown import AWKWARD, Page

from specope import datasets
from specope.support.text import format_estimate

pytestmark = pytest.mark.filterwarnings("error")


def report(obj, folder):
    obj.report(folder / "page.html")
    return (folder / "page.html").read_text(encoding="utf-8")


def test_a_results_report_is_self_contained(fitted, tmp_path):
    source = report(fitted, tmp_path)
    page = Page(source)
    assert "Value {}, 95% interval {}".format(*format_estimate(fitted.value, fitted.interval)) in (
        page.text
    )
    assert ["standard error", f"{fitted.stderr:.3g}"] in page.rows
    assert [address[:5] for address in page.addresses] == ["data:"]
    assert not any(word in source for word in ("http:", "https:", "url(", "@import", "<script"))
    assert [path.name for path in tmp_path.iterdir()] == ["page.html"]
    assert report(fitted, tmp_path) == source


def test_names_and_warnings_stay_text(result, comparison, tmp_path):
    table = comparison({name: result(warnings=(f"<i>{name}\x1b",)) for name in AWKWARD})
    page = Page(report(table, tmp_path))
    for each in (page, Page(table._repr_html_())):
        assert [row[1] for row in each.rows[1 : 1 + len(AWKWARD)]] == AWKWARD
        assert all(f"{name}: <i>{name}\\x1b" in each.text for name in AWKWARD)
        assert not {"script", "i"} & set(each.tags)
    (picture,) = page.addresses
    drawing = ElementTree.fromstring(base64.b64decode(picture.partition(",")[2]))
    assert set(AWKWARD) <= set(drawing.itertext())
    assert "<i>" not in table.results[AWKWARD[0]]._repr_html_()


def test_the_table_holds_the_ranking_gaps_ties_and_baseline(result, comparison):
    results = {"low": result(1.0, warnings=("Thin.",))}
    results |= {name: result(3 - 0.01 * i) for i, name in enumerate("abcd")}
    page = Page(comparison(results, baseline=2.0)._repr_html_())
    assert page.rows[1] == ["1", "a", "3", "[2.804, 3.196]", "reliable", "", "", "2\N{EN DASH}4"]
    assert page.rows[2][-1] == "1, 3, 4"
    assert page.rows[5][1:] == [
        *("low", "1", "[0.804, 1.196]", "NOT reliable", "-2", "[-2.277, -1.723]", "")
    ]
    assert page.rows[6][1:4] == ["(the log itself)", "2", "[1.5, 2.5]"]
    assert "low: Thin." in page.text
    assert "no gap to it" not in page.text


def test_a_shared_warning_is_given_once(result, comparison):
    table = comparison({name: result(warnings=("Thin.",)) for name in "ab"})
    assert Page(table._repr_html_()).text.count("All policies: Thin.") == 1
    assert (
        "The best estimate is NOT reliable, so no gap to it is." in Page(table._repr_html_()).text
    )


def test_a_failed_write_keeps_the_old_page(fitted, tmp_path, monkeypatch):
    def run_out_of_room(self, text, encoding):
        self.write_bytes(text[:10].encode())
        raise OSError("No space left on device")

    (tmp_path / "page.html").write_text("old")
    monkeypatch.setattr(Path, "write_text", run_out_of_room)
    with pytest.raises(OSError, match="No space"):
        fitted.report(tmp_path / "page.html")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.filterwarnings("default")
def test_the_example_ranks_catch_agents(request, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SPECOPE_CACHE", str(tmp_path / "cache"))
    main = runpy.run_path(str(request.config.rootpath / "examples/compare_policies.py"))["main"]
    table = main(tmp_path / "out", size=4000, steps=2, n_fits=1)
    truths = {n: c.true_value for n, c in datasets.load("catch", size=100).candidates.items()}
    best, *_, worst = sorted(truths, key=truths.get, reverse=True)
    assert (table.ranking[0], table.ranking[-1]) == (best, worst)
    assert f"{truths[best]:.3f}" in capsys.readouterr().out
    assert (tmp_path / "out/comparison.png").read_bytes().startswith(b"\x89PNG")
    assert Page((tmp_path / "out/comparison.html").read_text("utf-8")).rows[1][1] == best
