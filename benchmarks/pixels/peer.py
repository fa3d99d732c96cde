"""d3rlpy's FQE with its pixel encoder, on one policy. It runs in d3rlpy's own environment.

Usage: python -m benchmarks.pixels.peer CELL_JSON OUTPUT
"""

import json
import sys
import time
from pathlib import Path

from benchmarks.pixels.tasks import TASKS

TASK = "pendulum-colour"  # Its encoder needs frames of 36 x 36 or more.
POLICY = "epsilon 0.05"
STEPS, PER_BACKUP = 5000, 20  # Five horizons of backups.

if __name__ == "__main__":
    from benchmarks import d3rlpy_fqe

    cell = json.loads(sys.argv[1])
    task, seed = TASKS[cell["task"]], cell["seed"]
    asked = task.log(seed), task.policies[POLICY], task.world.gamma, seed
    began = time.process_time()
    value = d3rlpy_fqe.estimate(*asked, STEPS, PER_BACKUP)
    measured = {"value": value, "seconds": time.process_time() - began}
    Path(sys.argv[2]).write_text(json.dumps(measured))
