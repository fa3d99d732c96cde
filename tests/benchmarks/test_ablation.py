"""The ablation patches the estimator's insides, so it breaks when those are renamed."""

import pytest

from benchmarks.ablation import command
from benchmarks.ablation.mechanisms import LOOP_ALONE, MECHANISMS, ROLLOUTS_ALONE
from benchmarks.ablation.runs import DEFAULT, Case
from specope import Dataset
from tests import toys


@pytest.mark.parametrize("mechanism", MECHANISMS, ids=lambda mechanism: mechanism.name)
def test_a_mechanism_can_be_switched_off(mechanism):
    with mechanism.off():
        pass


def test_the_page_has_a_row_for_each_chosen_mechanism(tmp_path, monkeypatch):
    known = {"pi": toys.coin(1)}, {"pi": toys.switch_value(1)}, 1.0, 0.9
    case = Case("toy", "switch", Dataset(**toys.switch(noise=1)), *known)
    monkeypatch.setattr(command, "cases", lambda *folders: {"switch": lambda: case})
    out = tmp_path / "out.md"
    assert command.main(["--off", "correction", "--cells", str(tmp_path), "--out", str(out)]) == 0
    *_, default, without, _ = (line.split(" | ") for line in out.read_text().splitlines())
    assert (default[0], without[0]) == ("| the default", "| the correction")
    assert float(default[1].split(",")[0]) < 1


def test_the_blend_is_set_beside_the_better_of_its_parts():
    def records(case, *errors):
        return [
            {"family": "control", "case": case, "off": off, "error": error}
            for off, error in zip((DEFAULT, LOOP_ALONE, ROLLOUTS_ALONE), errors, strict=True)
        ]

    given = records("car", 1, 8, 2) + records("car", 5, 8, 2) + records("table", 1, 1, 1)
    table = command.beside_its_parts(given)[-1]
    assert table.splitlines()[2:] == ["| car | 3.0000 | 8.0000 | 2.0000 | 1.50 |"]
