"""The paper's policy-evaluation study, and its random search over settings."""

import functools
from typing import Any

import numpy as np

from specope.paper.cells import Cell, Runner, grid
from specope.paper.report import Report, boxes, column, groups, page, panels, table

TASKS = ("cartpole", "mountain_car", "catch")
NOISES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5)
METHODS = {
    "augspeciv": "AugSpecIV",
    "speciv": "SpecIV",
    "dfiv": "DFIV",
    "fqe": "Distributional FQE",
}
REDUCED_ROWS = 20_000
_SEARCH_NOISE = 0.2
_PENALTIES = (1e-8, 1e-6, 1e-4, 1e-2)
# The paper's grid. Its rates suit 10,000 steps or more, and the loop here takes far fewer, so
# they are moved up tenfold.
_SHARED_SPACE = {
    "ridge": _PENALTIES,
    "learning_rate": (1e-4, 3e-4, 1e-3, 3e-3, 1e-2),
    "width": (50, 100, 150),
}
SPACES: dict[str, dict[str, tuple[float, ...]]] = {
    "augspeciv": _SHARED_SPACE | {"orthonormality": _PENALTIES, "delta": (1e-3, 1e-2, 0.1, 1.0)},
    "speciv": _SHARED_SPACE | {"orthonormality": _PENALTIES},
    "dfiv": dict(_SHARED_SPACE),
}


@functools.lru_cache(maxsize=1)
def _task(name: str, noise: float, seed: int, rows: int | None) -> Any:
    from specope import datasets

    return datasets.load(name, regime="offline", noise=noise, seed=seed, size=rows)


def ope_cell(
    task: str, noise: float, seed: int, method: str, rows: int | None, settings: Cell
) -> Cell:
    from specope import evaluate_policy

    loaded, chosen = _task(task, noise, seed, rows), dict(settings)
    if "width" in chosen:
        chosen["hidden"] = (chosen.pop("width"),) * 2
    result = evaluate_policy(
        loaded.dataset,
        loaded.policy,
        loaded.gamma,
        method=method,
        seed=seed,
        progress=False,
        # The study compares the features, so no method gets a simulator, a correction or a table.
        simulator=False,
        correction=False,
        table=False,
        n_fits=1,
        **chosen,
    )
    low, high = loaded.return_range
    return {
        "value": result.value,
        "truth": loaded.true_value,
        "error": abs(result.value - loaded.true_value),
        "error_percent": 100 * abs(result.value - loaded.true_value) / (high - low),
        "reliable": bool(result.reliable),
        "stage2_loss": result.diagnostics.stage2_loss,
    }


def _rows(runner: Runner) -> int | None:
    return None if runner.full else REDUCED_ROWS


def _size(runner: Runner) -> str:
    size = "The paper's log sizes" if runner.full else f"Reduced size: {REDUCED_ROWS:,} rows a log"
    return f"{size}, from the offline regime. One fit a run, with no simulator, correction or table"


def _errors(cells: list[Cell]) -> str:
    methods = [method for (method,) in groups(cells, "method")]
    cases = groups(cells, "task", "method")
    rows = [
        [task, *(f"{e.mean():.3g} ± {e.std():.2g}" for e in errors)]
        for (task,) in groups(cells, "task")
        for errors in [[column(cases[task, method], "error") for method in methods]]
    ]
    return table(["task", *(METHODS[method] for method in methods)], rows)


def _figures(cells: list[Cell], name: str) -> dict[str, Any]:
    tasks = groups(cells, "task")
    scatter, scatter_axes = panels(1, len(tasks))
    errors, error_axes = panels(1, len(tasks) + 1, width=3.3)
    for i, ((task,), case) in enumerate(tasks.items()):
        methods = {METHODS[method]: runs for (method,), runs in groups(case, "method").items()}
        for marker, (label, runs) in zip("osd^", methods.items(), strict=False):
            truth, value = column(runs, "truth"), column(runs, "value")
            scatter_axes[i].plot(truth, value, marker, label=label, alpha=0.6, markersize=4)
        scatter_axes[i].axline((case[0]["truth"],) * 2, slope=1, color="0.6", lw=0.8)
        scatter_axes[i].set(title=task, xlabel="true value", ylabel="estimate")
        boxes(error_axes[i], {k: column(runs, "error") for k, runs in methods.items()}, tilt=True)
        error_axes[i].set(title=task, ylabel="absolute error")
    scatter.legend(*scatter_axes[0].get_legend_handles_labels(), loc="outside right center")
    pooled = {METHODS[m]: column(c, "error_percent") for (m,), c in groups(cells, "method").items()}
    boxes(error_axes[-1], pooled, tilt=True)
    error_axes[-1].set(title="all tasks", ylabel="error, % of the range of returns")
    return {f"{name}-scatter": scatter, f"{name}-errors": errors}


def ope(runner: Runner) -> Report:
    seeds, noises = runner.seed_range(1, 5), NOISES if runner.full else NOISES[::2]
    plan = grid(task=TASKS, noise=noises, seed=seeds, method=list(METHODS))
    cells = runner.run(ope_cell, [cell | {"rows": _rows(runner), "settings": {}} for cell in plan])
    by_noise = [
        [*key, *(column(runs, "error").mean() for runs in groups(case, "method").values())]
        for key, case in groups(cells, "task", "noise").items()
    ]
    text = page(
        "Policy evaluation",
        f"{_size(runner)}, and otherwise default settings. The absolute error over "
        f"{len(noises) * len(seeds)} logs of each task, {len(seeds)} at each noise level, as mean "
        "± standard deviation:",
        _errors(cells),
        "The mean absolute error at each noise level:",
        table(["task", "noise", *METHODS.values()], by_noise),
    )
    return Report(text, cells, _figures(cells, "ope"))


def _search(runner: Runner, task: str, method: str, trials: int) -> list[Cell]:
    """The trials of one random search, best first. The choice sees the stage-2 loss alone."""
    try:
        import optuna
    except ImportError as error:
        raise ImportError(
            "The random search needs Optuna. Install specope with its extra [bench]."
        ) from error

    # The search has a log of its own, so the runs that judge its choice are new to it.
    seed = runner.seed_range(1, 1)[0] - 1
    space = {
        name: optuna.distributions.CategoricalDistribution(values)
        for name, values in SPACES[method].items()
    }
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        # A seeded sampler asks for the same trials again, which is what lets a search resume.
        study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed))
        asked = [study.ask(dict(space)) for _ in range(trials)]
        case = {"task": task, "noise": _SEARCH_NOISE, "seed": seed, "method": method}
        plan = [case | {"rows": _rows(runner), "settings": trial.params} for trial in asked]
        cells = runner.run(ope_cell, plan)
        for trial, cell in zip(asked, cells, strict=True):
            study.tell(trial, np.nan_to_num(cell["stage2_loss"], nan=np.inf, posinf=np.inf))
    finally:
        optuna.logging.set_verbosity(verbosity)
    return [cells[trial.number] for trial in sorted(study.trials, key=lambda t: t.values)]


def ope_search(runner: Runner) -> Report:
    trials, seeds = 100 if runner.full else 6, runner.seed_range(3, 5)
    noises = NOISES if runner.full else (_SEARCH_NOISE,)
    searches = {(t, m): _search(runner, t, m, trials) for t in TASKS for m in SPACES}
    plan = [
        cell
        | {"rows": _rows(runner), "settings": searches[cell["task"], cell["method"]][0]["settings"]}
        for cell in grid(task=TASKS, noise=noises, seed=seeds, method=list(SPACES))
    ]
    cells = runner.run(ope_cell, plan)
    choices = []
    for (task, method), tried in searches.items():
        settings = ", ".join(f"{name} {value:g}" for name, value in tried[0]["settings"].items())
        errors = column(tried, "error")
        choices.append(
            [task, METHODS[method], settings, errors[0], errors.min(), np.median(errors)]
        )
    text = page(
        "Policy evaluation after a random search",
        f"{_size(runner)}. For each task and method, {trials} random settings are tried at noise "
        f"{_SEARCH_NOISE}, and the one with the least stage-2 loss is kept. The errors below are "
        "absolute, on the search's own log:",
        table(["task", "method", "settings kept", "its error", "least", "median"], choices),
        f"The absolute error of the settings kept, on new logs at noise "
        f"{', '.join(map(str, noises))} with {len(seeds)} seeds, as mean ± standard deviation:",
        _errors(cells),
    )
    tried = [cell for search in searches.values() for cell in search]
    return Report(text, [*tried, *cells], _figures(cells, "ope-search"))
