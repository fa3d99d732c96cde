"""The steps that the commands which run an estimator share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from specope.cli import grouping, importing, log_options, reporting, terminal
from specope.cli.command import Outcome
from specope.cli.flag_groups import Asked, Page, Valuing
from specope.cli.values import check_writable, is_same, parse_pairs, parse_value


def timing(per: str | None, average: bool, loading: dict[str, Any]) -> dict[str, Any]:
    """The keywords of those two flags. By the clock, `loading` takes no long step for a gap."""
    if per is not None:
        loading.setdefault("step_size", "any")
    return {"per": per and parse_value(per), "average": average}


def keywords(
    method: str, seed: int, progress: bool | None, settings: list[str] | None, **flags: Any
) -> dict[str, Any]:
    """The keyword arguments of the estimator."""
    given = {"method": importing.find_method(method), "seed": seed, "progress": progress, **flags}
    if "overrule" in given:
        given["overrule"] = given["overrule"] or ()
    if (proxies := given.pop("proxies", None)) is not None:
        columns = (column.strip() for column in proxies.split(","))
        given["proxies"] = [int(column) if column.isdecimal() else column for column in columns]
    parsed = parse_pairs(settings, "--set")
    for name in parsed.keys() & {*given, "gamma"}:
        raise ValueError(f"--set does not take {name}. Use --{name.removeprefix('n_')}.")
    return given | parsed


def asked_keywords(asked: Asked, **more: Any) -> dict[str, Any]:
    more |= {"horizon": asked.horizon, "level": asked.level, "overrule": asked.overrule}
    return keywords(asked.method, asked.seed, asked.progress, asked.settings, **more)


def valuing_keywords(valuing: Valuing, loading: dict[str, Any]) -> dict[str, Any]:
    given = {"proxies": valuing.proxies, "n_jobs": valuing.jobs, "backend": valuing.backend}
    given |= timing(valuing.per, valuing.average, loading)
    return given | ({"backtest": True} if valuing.backtest else {})


def estimate(
    run: Callable[[Any, dict[str, Any]], Any],
    data: str,
    loading: dict[str, Any],
    specs: dict[str, str],
    asked: Asked,
    chosen: dict[str, Any],
    page: Page,
    words: dict[str, Any],
    valuing: Valuing | None = None,
) -> Outcome:
    """Make the quick checks, load the policies and the log, and `run` the estimator on them.

    Args:
        chosen: The keywords that `run` uses, which the report's cross-check repeats.
    """
    valuing = valuing or Valuing()
    gamma, progress, report = asked.gamma, asked.progress, page.report
    by, bins, save, csv = valuing.by, valuing.bins, valuing.save, valuing.csv
    if not 0 <= gamma <= 1:
        raise ValueError(f"--gamma is {gamma}, but must lie between 0 and 1.")
    if by is None and bins is not None:
        raise ValueError("--bins sorts the numbers of a column into ranges. Name it with --by.")
    if by is not None and valuing.average:
        raise ValueError(
            "--by groups the start states, and the long run of --average has none. Leave one out."
        )
    taken = [Path(data), *map(importing.source_file, [*specs.values(), asked.method])]
    taken += [] if by is None else [Path(by)]
    reporting.check_path(report, words)
    for path in filter(None, (report, save, csv)):
        if path.exists() and not path.is_file():
            raise ValueError(f"Cannot write {path}: it is not a file. Give the name of one.")
        if any(is_same(path, other) for other in taken):
            raise ValueError(f"Cannot write {path}: this command uses it already. Name another.")
        check_writable(path)
        taken.append(path)

    policies = {label: _find_policy(spec) for label, spec in specs.items()}
    if isinstance(loading.get("history"), str):
        chosen["history"] = loading.pop("history")  # "auto" is learned by the evaluation.
    dataset = log_options.load(data, loading, progress)
    if progress is not False:
        episodes = f"{dataset.n_episodes:,} episode{'s' * (dataset.n_episodes != 1)}"
        terminal.tell(f"Read {len(dataset):,} transitions in {episodes}.")
    labels = None if by is None else grouping.labels_for(by, bins, dataset)
    from specope.ope.decisions import with_names

    names = {"policy": next(iter(specs))} if len(specs) == 1 else {}
    result = with_names(run(dataset, policies), log=Path(data).name, **names)
    text, record = result.summary(), result.to_dict()
    groups, failure = None, None
    if labels is not None:
        try:
            groups = result.by_group(labels, bins)
            text, record = (
                f"{text}\n\n{grouping.summary(groups, result)}",
                record | groups.to_dict(),
            )
        except ValueError as error:
            failure = error

    def store() -> None:
        if save is not None:
            result.save(save)
        if csv is not None and failure is None:
            (groups or result).to_csv(csv)
        if report is not None:
            evidence = () if groups is None else (groups,)
            reporting.write(
                result, report, dataset, policies, chosen, page.cross_check, words, *evidence
            )
        if failure is not None:
            raise failure

    return Outcome(text, record, store)


def _find_policy(spec: str) -> Any:
    if spec.upper() not in ("LOGGED", "SPECOPE.LOGGED"):
        return importing.find_policy(spec)
    from specope import LOGGED

    return LOGGED
