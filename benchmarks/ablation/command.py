"""Switch off each mechanism of the default in turn, and tabulate what that costs.

python -m benchmarks.ablation --policies FOLDER --zoo FOLDER
"""

import argparse
import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.ablation.cases import cases
from benchmarks.ablation.mechanisms import MECHANISMS
from benchmarks.ablation.runs import DEFAULT, measure
from benchmarks.cells import Record
from benchmarks.control.command import add_folders
from specope.parallel import one_thread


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


def _cell(records: Sequence[Record]) -> str:
    if not records:
        return ""
    errors, widths = ([record[key] for record in records] for key in ("error", "width"))
    missed = sum(not record["held"] for record in records)
    return f"{np.mean(errors):.4f}, {missed}, {np.median(widths):.3f}"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_folders(parser)
    parser.add_argument("--cases", nargs="+", default=[""], help="those whose names hold these")
    parser.add_argument("--off", nargs="*", default=[""], help="the same for mechanisms or stages")
    parser.add_argument("--records", type=Path, help="a file of JSON lines, to resume from")
    options = parser.parse_args(arguments)
    lines = options.records.read_text() if options.records and options.records.exists() else ""
    records = [json.loads(line) for line in lines.splitlines()]
    chosen = [m for m in MECHANISMS if any(w in m.name or w == m.stage for w in options.off)]
    for name, load in cases(options.policies, options.zoo).items():
        if any(word in name for word in options.cases) and all(r["case"] != name for r in records):
            with one_thread():
                records += measure(load(), chosen)
            if options.records:
                options.records.write_text("".join(f"{json.dumps(r)}\n" for r in records))
    print(table(records))
