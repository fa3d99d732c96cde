"""The experiments of the paper, behind `specope bench`. They are not part of the public API."""

import json
from collections.abc import Callable
from pathlib import Path

from specope.data.atomic import atomic_write
from specope.paper.cells import VERSION, Runner, write_text
from specope.paper.defaults import demand, fourier, selectors
from specope.paper.operators import naive, synthetic
from specope.paper.policy_evaluation import ope, ope_search
from specope.paper.report import Report
from specope.paper.sprites import dsprites, rank2

__all__ = ["STUDIES", "Report", "Runner", "run_study"]

STUDIES: dict[str, Callable[[Runner], Report]] = {
    "fourier": fourier,
    "synthetic": synthetic,
    "dsprites": dsprites,
    "selectors": selectors,
    "rank2": rank2,
    "naive": naive,
    "demand": demand,
    "ope": ope,
    "ope-search": ope_search,
}


def run_study(name: str, runner: Runner, out: Path) -> tuple[Report, list[Path]]:
    """Finish a study, and write its table, its cells and its figures into `out`."""
    report = STUDIES[name](runner)
    out.mkdir(parents=True, exist_ok=True)
    written = [out / f"{name}.md"]
    write_text(written[0], report.text)
    if report.cells:
        written.append(out / f"{name}.json")
        lines = ",\n".join(json.dumps(cell) for cell in report.cells)
        write_text(written[-1], f'{{"version": {VERSION}, "cells": [\n{lines}\n]}}\n')
    for label, figure in report.figures.items():
        written.append(out / f"paper-{label}.png")
        with atomic_write(written[-1]) as temporary:
            figure.savefig(temporary, format="png", dpi=100)
    return report, written
