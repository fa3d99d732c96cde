"""The `specope` command. Its modules import the library late, so that `--help` is quick."""

import atexit
import os
import sys
from collections.abc import Sequence
from contextlib import suppress

__all__ = ["main"]


def main(args: Sequence[str] | None = None) -> None:
    """Run the command line on `args`, or on the process's own, and exit."""
    if args is None:
        # Idle threads spin by default, which makes small networks crawl on a busy machine.
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    try:
        from specope.cli.app import app

        app(args, prog_name="specope")
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        if args is None:
            # Registered last, so it runs before whatever a policy's module prints on exit.
            atexit.register(_close_output)


def _close_output() -> None:
    with suppress(OSError, ValueError):
        sys.stdout.flush()
    with suppress(OSError):
        os.dup2(2, 1)
