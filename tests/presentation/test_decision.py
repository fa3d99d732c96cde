"""The part of a report that is for whoever must decide."""

import base64
import dataclasses
import re
from xml.etree import ElementTree

import pytest
from shown import AWKWARD, Page, assert_legible, texts

import specope
from specope.ope import Backtest
from specope.ope.results import ActionChanges, Segment
from specope.presentation.canvas import house_style
from specope.presentation.comparison import draw_gains
from specope.presentation.vocabulary import Vocabulary, percent

pytestmark = pytest.mark.filterwarnings("error")

WORDS = {"unit": "€", "episode": "customer", "step": "month"}
MINUS = "\N{MINUS SIGN}"


@pytest.fixture
def shop(result, comparison):
    """Builds a comparison with present practice, which earns `now`. Gaps have an error of 5."""

    def build(now=432.0, **values):
        about = {"n_episodes": 3000, "n_rows": 30_000, "return_bounds": (-1e4, 1e4)}
        logged = dataclasses.replace(
            result(now, 3.0, **about), method="logged", action_changes=None
        )
        results = {name: result(value, 4.0, **about) for name, value in values.items()}
        return comparison(results | {"today": logged})

    return build


@pytest.fixture
def write(tmp_path):
    def write(shown, *evidence, **words):
        shown.report(tmp_path / "page.html", *evidence, **WORDS | words)
        return Page((tmp_path / "page.html").read_text("utf-8").partition("</head>")[2])

    return write


def top(page):
    return page.text.partition("Details for the analyst")[0]


def advice(page):
    return page.text.partition("What to do next\n")[2].partition("\n")[0]


def changed(table, name, **changes):
    own = dataclasses.replace(table.results[name], **changes)
    return specope.Comparison(results=table.results | {name: own})


def test_the_top_is_in_the_readers_words_and_the_estimator_comes_below(shop, write):
    page = write(shop(new=447.0))
    assert "“new” is better than “today”. The change is +3.5%." in top(page)
    assert "€447 per customer, and “today” €432. The gain is +€15 per customer" in top(page)
    assert "each month counts 0.9 times" in top(page)
    assert not re.search("augspeciv|episode|step|gamma", top(page), re.IGNORECASE)
    assert "augspeciv" in page.text
    assert advice(page).startswith("Switch to “new”.")


@pytest.mark.parametrize("gain", [15, -15])
@pytest.mark.parametrize("has_logged", [True, False])
def test_the_gain_has_one_sign_in_the_text_the_tables_and_the_pictures(
    shop, write, gain, has_logged
):
    table = shop(new=432.0 + gain)
    if not has_logged:
        table, gain = changed(table, "today", method="augspeciv"), abs(gain)
    page, shown = write(table), f"{gain:+}".replace("-", MINUS).replace("15", "€15")
    assert f"The gain is {shown} per customer" in page.text
    assert [cell.split()[0] for row in page.rows for cell in row if "€15 " in cell] == [shown]
    assert {cell for row in page.rows for cell in row} & {"15", "-15"} == {str(gain)}
    (picture,) = page.addresses
    drawing = ElementTree.fromstring(base64.b64decode(picture.partition(",")[2]))
    ticks = [text for text in drawing.itertext() if re.fullmatch(f"{MINUS}?[1-9][0-9]", text)]
    assert {tick.startswith(MINUS) for tick in ticks} == {gain < 0}
    if has_logged:
        marks = [line for line in table.plot().axes[1].lines if line.get_marker() == "o"]
        assert [list(line.get_xdata()) for line in marks] == [[gain]]


def test_an_open_lead_asks_for_the_episodes_that_would_show_it(shop, write):
    table = shop(new=439.0)
    gain = table.difference("new", "today")
    assert gain.episodes_needed(gain.relative) == pytest.approx(3000 * (2.8016 * 5 / 7) ** 2, abs=1)
    said = advice(write(table))
    assert said.startswith("Log about 9,100 more customers")
    assert "about 12,100 customers in all" in said
    doubted = advice(write(changed(table, "new", reliable=False, warnings=("Thin.",))))
    assert doubted.startswith("Keep “today” for now.")
    assert "about 12,100 customers in all" in doubted


@pytest.mark.parametrize(
    ("values", "said"),
    [
        ({"new": 400.0}, r"Keep “today”\. Nothing that was compared"),
        ({"new": 432.1}, r"Keep “today”\..* up to \+2\.3%.* about 22,000 more customers"),
        ({"new": 428.0, "old": 300.0}, r"Keep “today”\. The log shows no gain, though “new”"),
        ({"new": 460.0, "twin": 459.0}, r"Switch to “new”\..*“twin” may be just as good"),
        ({"now": -432.0, "new": -400.0}, r"Switch to “new”\..* gains \+€22 per customer"),
        ({"now": 1.0, "new": 8.0}, r"Log about 9,100 more.* the estimated \+€7 per customer"),
    ],
)
def test_what_to_do_next(shop, write, values, said):
    assert re.match(said, advice(write(shop(**values))))


def test_nothing_in_doubt_is_recommended(shop, write):
    table = shop(new=460.0)
    for name in table.results:
        page = write(changed(table, name, reliable=False, warnings=("Thin.",)))
        assert advice(page).startswith("Keep “today” for now.")
    assert "does not measure a gain over present practice" in advice(write(table.results["new"]))


@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.parametrize(("tolerance", "supports"), [(97, False), (12, True)])
def test_a_backtest_supports_only_a_gain_beyond_its_tolerance(
    shop, write, tolerance, supports, inside
):
    table = shop(new=447.0)
    new = table.results["new"]
    seen = {"predicted": 431.0, "observed": 432.0, "observed_interval": (425.0, 439.0)}
    test = Backtest(
        **seen, passed=True, tolerance=tolerance, cut_off_share=0, n_episodes=9, result=new
    )
    if inside:
        page = write(specope.Comparison(results=table.results | {"new": test.applied_to(new)}))
    else:
        page = write(table, test)
    assert ("passed" in page.text) == ("passed its backtest" in top(page)) == supports
    assert ("let through an error of €97, and the gain is +€15" in top(page)) != supports


@pytest.mark.parametrize(("stderr", "supports"), [(40.0, False), (5.0, True)])
def test_another_estimator_supports_only_a_gain_that_it_could_see(
    shop, result, write, stderr, supports
):
    table = shop(new=447.0)
    rough = result(447.0, stderr)
    other = changed(
        table, "new", method="other", interval=rough.interval, _uncertainty=rough._uncertainty
    )
    assert ("One other estimator is reliable" in top(write(table, other))) == supports


def test_a_saved_comparison_says_where_the_rule_differs_and_all_words_stay_text(
    shop, write, tmp_path
):
    script, image, ampersand, formula = AWKWARD[:4]
    segments = (
        Segment(conditions=(f"{image} is 1",), share=0.3, logged=(0.2, 0.7), policy=(1, 0)),
        Segment(conditions=(f"{image} is 0",), share=0.7, logged=(0.999, 0.001), policy=(0, 1)),
    )
    found = ActionChanges(
        actions=(script, "none"), share=0.41, random=False, segments=segments, n_rows=5000
    )
    changed(shop(new=447.0), "new", action_changes=found).save(tmp_path / "saved")
    words = {"unit": formula + script, "episode": image, "step": ("{x}<i>", ampersand)}
    page = write(specope.load_result(tmp_path / "saved"), **words)
    assert f"In 41% of the logged {ampersand}, “new” would have acted differently" in top(page)
    assert "a sample of 5,000" in top(page)
    mixed = f"{script}: 20%\nnone: 70%\nany other: 10%"
    assert [f"{image} is 1", "30%", mixed, f"{script}: 100%"] in page.rows
    assert [f"{image} is 0", "70%", f"{script}: over 99%", "none: 100%"] in page.rows
    assert f"447\N{NO-BREAK SPACE}{formula}{script} per {image}" in top(page)
    assert "each {x}<i> counts" in top(page)
    assert not {"script", "i"} & set(page.tags)
    assert page.tags.count("img") == 1


def test_mean_amounts_show_no_rounding_error(shop, write):
    segment = Segment(conditions=(), share=1, logged=(0.25, 2e-9), policy=(6e-16, 3e-9))
    found = ActionChanges(
        actions=("price", "dose"), share=None, random=False, segments=(segment,), n_rows=30_000
    )
    page = write(changed(shop(new=447.0), "new", action_changes=found))
    assert ["always", "100%", "price: 0.25\ndose: 2e-09", "price: 0\ndose: 3e-09"] in page.rows


@pytest.mark.parametrize("version", [1, 3, 7])
def test_an_older_file_reports_without_what_it_lacks(request, write, version):
    path = request.config.rootpath / f"tests/data/results/comparison-v{version}.safetensors"
    page = write(specope.load_result(path))
    assert advice(page)
    assert "per customer" in top(page)
    assert "acts differently" not in page.text


def test_the_picture_of_gains_is_legible(shop):
    values = {f"{'runs/WIDE_experiment/' * 9}{i}": 420.0 + 9 * i for i in range(6)}
    with house_style():
        figure = draw_gains(shop(**values), "today", "$")
    assert "gain over today, in $" in texts(figure)
    assert_legible(figure)


@pytest.mark.parametrize(
    ("given", "many"),
    [("day", "days"), ("delivery", "deliveries"), ("batch", "batches"), ("顧客", "顧客")],
)
def test_regular_plurals(given, many):
    assert Page(Vocabulary.of(episode=given).episode.count(2000)).text == f"2,000 {many}"


def test_amounts_have_the_digits_that_their_ranges_allow():
    def shown(unit, *numbers, **options):
        return Page(Vocabulary.of(unit).amount(*numbers, **options)).text

    assert shown("US$", -12_345.6, (-13_000, -11_000)) == f"{MINUS}US$12,300"
    assert shown("h", 0.1234, (0.1, 0.15), signed=True) == "+0.123\N{NO-BREAK SPACE}h"
    assert shown(None, -0.01, (-20, 20)) == "0"
    assert shown(None, -0.01, (-20, 20), signed=True) == f"{MINUS}0"
    assert Page(Vocabulary.of("h").span((1, 3))).text == "1.0 to 3.0\N{NO-BREAK SPACE}h"
    assert percent(0.00123, (0.001, 0.0015)) == "+0.123%"


@pytest.mark.parametrize("words", [{"unit": 3}, {"episode": " "}, {"step": ("a", "b", "c")}])
def test_bad_words_are_refused(fitted, tmp_path, words):
    with pytest.raises(ValueError, match=f"`{next(iter(words))}` is"):
        fitted.report(tmp_path / "page.html", **words)
    assert not list(tmp_path.iterdir())
