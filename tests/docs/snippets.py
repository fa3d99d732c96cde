"""Runs the Python snippets of each page from top to bottom, and checks its install commands.

`make docs` runs this file. Its name keeps it out of `make test`, which runs the README's snippets.
"""

import re
import runpy
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = sorted(
    str(path.relative_to(ROOT))
    for folder in ("docs", "datasets", "envs", "benchmarks")
    for path in (ROOT / folder).glob("*.md")
)
BLOCK = re.compile(r"^(<!-- not run -->\n+)?```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def snippets(page):
    """Each is padded, so that a traceback gives its line in the page."""
    text = (ROOT / page).read_text("utf-8")
    for block in BLOCK.finditer(text):
        yield not block[1], "\n" * text.count("\n", 0, block.start(2)) + block[2]


@pytest.mark.parametrize("page", [page for page in PAGES if any(snippets(page))])
def test_the_snippets_run(page, tmp_path, monkeypatch):
    # A reader is in the clone, but what a snippet writes must not land there.
    for folder in ("datasets", "examples", "tests"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for runs, source in snippets(page):
        code = compile(source, str(ROOT / page), "exec")
        if runs:
            exec(code, names)
    if page in OUTCOMES:
        OUTCOMES[page](names)


@pytest.mark.parametrize("page", ["README.md", "CHANGELOG.md", *PAGES])
def test_install_commands_work_from_a_clone(page):
    """specope is on no package index, so `pip install specope` would find nothing, or worse."""
    text = (ROOT / page).read_text("utf-8")
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    assert not re.findall(r"[Ii]nstall\s+(?:-\w\s+)*[`'\"]*specope[\[`'\"].*", text)
    for listed in re.findall(r"['\"]\.\[([\w,-]+)\]", text):
        assert set(listed.split(",")) <= set(extras)


def the_tutorial_decides_rightly(names):
    clinic = runpy.run_path(str(ROOT / "datasets/make_clinic.py"))
    truths = clinic["true_value"](names["proposal"]), clinic["true_value"](None)
    low, high = names["gain"].interval
    assert 0 < low < truths[0] - truths[1] < high
    assert all(result.reliable for result in names["comparison"].results.values())


def the_decisions_are_reliable(names):
    assert all(names[name].reliable for name in ("gain", "week", "timed", "spread", "found"))
    assert names["both"].difference("new", "now", outcome="doses").reliable
    for name, truth in (("long_run", 0.3), ("best_match", 1.25)):
        assert names[name].reliable
        assert names[name].interval[0] < truth < names[name].interval[1]


def the_researcher_finds_the_value(names):
    for name in ("result", "encoded"):
        assert names[name].value == pytest.approx(names["truth"], rel=0.05)
    assert [r.value for r in names["race"].results.values()] == pytest.approx(
        [names["truth"]] * 2, rel=0.05
    )


# What the tutorials tell their readers that they will see.
OUTCOMES = {
    "docs/tutorial.md": the_tutorial_decides_rightly,
    "docs/decisions.md": the_decisions_are_reliable,
    "docs/research.md": the_researcher_finds_the_value,
}
