"""The studies of `specope bench`, with their tables and figures put where the manual has them.

python -m benchmarks.paper
"""

import argparse
import sys
from collections.abc import Sequence
from functools import partial

from benchmarks import runner
from benchmarks.cells import CELLS, ROOT
from specope.paper import STUDIES, Runner, run_study
from specope.parallel import one_thread

FIGURES = ROOT / "docs" / "figures"


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.paper", description=__doc__.splitlines()[0]
    )
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    studies = Runner(CELLS / "paper", tell=partial(print, file=sys.stderr, flush=True))
    for name in parser.parse_args(argv).studies:
        with one_thread():
            _, written = run_study(name, studies, runner.RESULTS / "paper")
        for figure in (path for path in written if path.suffix == ".png"):
            if (FIGURES / figure.name).exists():
                figure.replace(FIGURES / figure.name)
            figure.unlink(missing_ok=True)
    return 0


if __name__ == "__main__":
    runner.exit_with(main)
