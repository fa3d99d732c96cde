"""Whether `history="auto"` leaves alone the logs that hide nothing."""

from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.cells import kept
from benchmarks.hidden.memory import WHOLE_CARTPOLE
from benchmarks.noisy import held_out, tuned
from specope.data.history import has_past
from specope.ope.running import Question

_NOISY = (problem for problem in (*tuned.PROBLEMS, *held_out.PROBLEMS) if not problem.one_step)
PROBLEMS = (WHOLE_CARTPOLE, *_NOISY)


def _gains_a_past(problem: Any, seed: int) -> bool:
    question = Question(problem.log(seed), problem.gamma, problem.horizon, history="auto")
    return has_past(question.review.dataset)


def section(seed: int, cells: Path) -> list[str]:
    gained = [
        f"`{problem.name}`"
        for problem in PROBLEMS
        if kept(f"clean-{problem.name}-{seed}", partial(_gains_a_past, problem, seed), cells)
    ]
    return [
        "## With nothing hidden",
        "",
        f'`history="auto"` added nothing to {len(PROBLEMS) - len(gained)} of {len(PROBLEMS)} logs '
        "whose observations hold the whole state: one of CartPole with no noise, and one each of "
        f"the [noisy problems](noisy.md) {', '.join(f'`{p.name}`' for p in PROBLEMS[1:])}."
        + f" It added a past to {', '.join(gained)}."
        * bool(gained),
    ]
