"""Run every benchmark and the paper's experiments, and rewrite their pages.

    python -m benchmarks --policies FOLDER --zoo FOLDER

Each keeps its finished cells under specope's version, so the same command resumes.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Sequence

from benchmarks import runner
from benchmarks.cells import ROOT
from benchmarks.control.command import add_folders

BENCHMARKS = (
    *("accuracy", "methods", "speed", "intervals", "functional", "log_checks", "paper"),
    *("noisy", "hidden", "horizons", "pixels", "control", "ablation"),
)
# Without other people's policies, these would replace their pages with a part of them.
NEED_FOLDERS = ("control", "ablation")


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 1 if any benchmark failed. The others still run."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description=__doc__.splitlines()[0]
    )
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=BENCHMARKS)
    add_folders(parser)
    options = parser.parse_args(argv)
    folders = {"--policies": options.policies, "--zoo": options.zoo}
    for flag, folder in folders.items():
        if folder and not folder.is_dir():
            parser.error(f"{flag} is {folder}, which is not a folder")

    outcomes, failed = [], False
    for name in options.only:
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        if name in NEED_FOLDERS:
            if not all(folders.values()):
                outcomes.append(f"{name}: skipped, since it needs --policies and --zoo")
                continue
            command += [f"{flag}={folder.resolve()}" for flag, folder in folders.items()]
        print(f"Running {name}", file=sys.stderr, flush=True)
        began, status = time.monotonic(), subprocess.run(command, cwd=ROOT).returncode
        minutes, failed = (time.monotonic() - began) / 60, failed or bool(status)
        outcomes.append(f"{name}: {'FAILED' if status else 'done'} after {minutes:.1f} minutes")
    print(*outcomes, sep="\n")
    return int(failed)


if __name__ == "__main__":
    runner.exit_with(main)
