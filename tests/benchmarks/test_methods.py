"""The benchmark of all methods reports what each method gives when it is called alone."""

import json

from benchmarks import methods
from specope import compare_policies


def test_shared_fits_change_no_result(tmp_path):
    line = [
        "--tasks",
        "catch",
        "--size",
        "2000",
        "--methods",
        "augspeciv",
        "wdr",
        "--set",
        "steps=2",
    ]
    assert methods.main([*line, "--cells", str(tmp_path), "--out", str(tmp_path / "out")]) == 0
    case, (_, record) = (
        methods.load("catch", 0, 2000, None),
        json.loads((tmp_path / "out.json").read_text()),
    )
    alone = compare_policies(case.log, case.policies, case.gamma, method="wdr", steps=2).results
    assert {k: own["estimate"] for k, own in record["results"].items()} == {
        k: own.value for k, own in alone.items()
    }
    error = sum(abs(own.value - case.truths[k]) for k, own in alone.items()) / 2 / case.scale
    assert f"| {error:.2%} | {error:.2%} |" in (tmp_path / "out.md").read_text().splitlines()[-1]
