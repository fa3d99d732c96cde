"""Switch off each mechanism of the default in turn, and tabulate what that costs.

python -m benchmarks.ablation --policies FOLDER --zoo FOLDER
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from benchmarks import report, runner
from benchmarks.ablation.cases import cases
from benchmarks.ablation.mechanisms import LOOP_ALONE, MECHANISMS, ROLLOUTS_ALONE, Mechanism
from benchmarks.ablation.runs import DEFAULT, Case, measure
from benchmarks.cells import Record, kept
from benchmarks.control.command import add_folders


def table(records: Sequence[Record]) -> str:
    """Each family's mean error, missed intervals and median width, with a mechanism off."""
    found = defaultdict(dict)
    for record in records:
        found[record["off"]].setdefault(record["family"], []).append(record)
    families = list(found[DEFAULT])
    lines = [["Switched off", *families], ["---"] * (1 + len(families))]
    for name, by_family in found.items():
        lines.append([name, *(_cell(by_family.get(family, [])) for family in families)])
    lines.append(["*results*", *(str(len(found[DEFAULT][family])) for family in families)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def beside_its_parts(records: Sequence[Record]) -> list[str]:
    """Log by log, the blend's error beside that of each of the two estimates that it weighs."""
    errors, rows = defaultdict(list), []
    for record in records:
        if record["family"] != "noisy":
            errors[record["case"], record["off"]].append(record["error"])
    for case, off in errors:
        if off == LOOP_ALONE and (case, ROLLOUTS_ALONE) in errors:
            blend, *parts = (np.mean(errors[case, own]) for own in (DEFAULT, off, ROLLOUTS_ALONE))
            if parts[0] != parts[1]:  # Else no simulator ran.
                figures = (f"{error:.4f}" for error in (blend, *parts))
                rows.append([case, *figures, f"{blend / min(parts):.2f}"])
    head = ["Log", "The blend", "The loop", "The rollouts", "Blend over the better"]
    lines = [f"| {' | '.join(line)} |" for line in (head, ["---"] * len(head), *rows)]
    return ["## The blend beside its parts", "The mean errors.", "\n".join(lines)] if rows else []


def _cell(records: Sequence[Record]) -> str:
    if not records:
        return ""
    errors, widths = ([record[key] for record in records] for key in ("error", "width"))
    missed = sum(not record["held"] for record in records)
    return f"{np.mean(errors):.4f}, {missed}, {np.median(widths):.3f}"


def _records(load: Callable[[], Case], chosen: Sequence[Mechanism]) -> list[Record]:
    return list(measure(load(), chosen))


def main(arguments: Sequence[str] | None = None) -> int:
    parser = runner.page_parser("ablation", __doc__)
    add_folders(parser)
    parser.add_argument("--cases", nargs="+", default=[""], help="those whose names hold these")
    parser.add_argument("--off", nargs="*", default=[""], help="the same for mechanisms or stages")
    options, records = parser.parse_args(arguments), []
    chosen = [m for m in MECHANISMS if any(w in m.name or w == m.stage for w in options.off)]
    which = sum(2 ** MECHANISMS.index(mechanism) for mechanism in chosen)
    for name, load in cases(options.policies, options.zoo).items():
        if any(word in name for word in options.cases):
            records += kept(f"{name} {which:x}", partial(_records, load, chosen), options.cells)
    if not records:
        parser.error(f"no case has any of these in its name: {', '.join(options.cases)}")
    return runner.write_page(
        options.out,
        "# What each mechanism adds",
        f"{report.written_by('ablation')} It switches off one mechanism at a time, on one log of "
        "each problem, and on three or four policies of each control task. `medium` is the logs of "
        "one agent. A cell holds the mean error, the intervals that missed, and their median "
        "width, in the units of [the quick cut](../README.md#the-quick-cut). The second row shows "
        "the noise.",
        table(records),
        *beside_its_parts(records),
    )
