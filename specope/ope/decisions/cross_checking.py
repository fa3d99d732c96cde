"""An evaluation beside the backtest of its estimator and the answers of other estimators."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from specope.data.further import without_outcomes
from specope.ope.api import compare_policies
from specope.ope.backtesting import backtest
from specope.ope.decisions.answer import Answer
from specope.ope.decisions.evaluated import Evaluated, is_logged, with_names
from specope.ope.estimator import Estimator
from specope.ope.estimators.registry import Method, make_estimator
from specope.ope.results import Backtest, Comparison, PolicyValue, verdict
from specope.ope.results.provenance import fingerprint_of
from specope.ope.results.value import plain, remarks
from specope.ope.settings import Settings
from specope.support.text import aligned, format_estimate, interval_name, printable

# They fail in different ways: by their features, by their weights, and only if both are wrong.
OTHERS = ("augspeciv", "fqe", "wpdis", "wdr")
_OF_THE_CALL = (
    "history",
    "horizon",
    "per",
    "average",
    "level",
    "overrule",
    "seed",
    "progress",
    "n_jobs",
    "backend",
)
_NOT_OF_A_BACKTEST = ("n_jobs", "backend", "checkpoint", "backtest")


@dataclass(frozen=True, kw_only=True, eq=False)
class CrossCheck(Answer):
    """A result and the evidence for it. It is in doubt if the backtest failed, or if another
    reliable estimate's interval lies apart from its own.

    Attributes:
        result: That of the chosen estimator.
        backtest: Of that estimator, or None if the log allows none.
        others: For each other estimator's name, its results by policy.
        skipped: Why the "backtest", or an estimator, could not run.
        objections: The doubts that the backtest and the other estimators add.
    """

    backtest: Backtest | None = field(repr=False)
    others: Mapping[str, Comparison] = field(repr=False)
    skipped: Mapping[str, str]
    objections: tuple[str, ...] = field(repr=False)

    def summary(self) -> str:
        results = (
            self.result.results if isinstance(self.result, Comparison) else {"pi": self.result}
        )
        table = [["policy", "estimator", "value", interval_name(self.result.level), "reliable"]]
        for name, result in results.items():
            others = [other.results[name] for other in self.others.values()]
            for found in [result] if is_logged(result) else [result, *others]:
                shown = format_estimate(found.value, found.interval)
                who = printable(name) if found is result else "", printable(found.method)
                table.append([*who, *shown, "yes" if found.reliable else "NO"])
        tested = [] if self.backtest is None else self.backtest.summary().splitlines()[:1]
        return "\n".join(
            [*aligned(table), *tested, self.verdict, *remarks(self.doubts, self.notes)]
        )

    def to_dict(self) -> dict[str, Any]:
        """Ready for strict JSON."""
        return plain({"skipped": self.skipped, **self._trust()}) | {
            "result": self.result.to_dict(),
            "backtest": self.backtest and self.backtest.to_dict(),
            "others": {name: other.to_dict() for name, other in self.others.items()},
        }


def cross_check(
    dataset: Any, pi: Any, gamma: float, *, methods: Iterable[Method] = OTHERS, **options: Any
) -> CrossCheck:
    """Evaluate `pi`, backtest the estimator and ask other estimators, as for a full report.

    It takes the arguments of `evaluate_policy`, and costs about one evaluation for each estimator.

    Args:
        pi: A policy, or a dict of named policies as for `compare_policies`.
        methods: The other estimators. One that cannot take this log is skipped, with its reason.
    """
    methods = [methods] if isinstance(methods, str) else list(methods)
    for method in methods:
        make_estimator(method, {})
    return checked(Evaluated.of(dataset, pi, gamma, options), methods)


def checked(found: Evaluated, methods: Iterable[Method] = OTHERS) -> CrossCheck:
    """The cross-check of an evaluation that has already run."""
    log, first, options = found.dataset, found.first, found.options
    call = {key: options[key] for key in _OF_THE_CALL if key in options}
    policies = found.policies
    if not isinstance(found.result, Comparison):
        policies = {"pi": next(iter(policies.values()))}
    tested, others, skipped = None, {}, {}
    try:
        passed = {key: value for key, value in options.items() if key not in _NOT_OF_A_BACKTEST}
        given = options.get("backtest")
        tested = given if isinstance(given, Backtest) else backtest(log, first.gamma, **passed)
    except ValueError as error:
        skipped["backtest"] = str(error)
    # Another estimator must not pass for a check by ignoring the confounding.
    asked = first.provenance.settings if first.provenance else {}
    call |= {"proxies": asked["proxies"]} if "proxies" in asked else {}
    for estimator in (_like(method, options) for method in methods):
        if estimator.name != first.method:
            try:
                other = compare_policies(
                    without_outcomes(log), policies, first.gamma, method=estimator, **call
                )
                others[estimator.name] = with_names(other, fingerprint=fingerprint_of(log))
            except ValueError as error:
                skipped[estimator.name] = str(error)

    results = dict(zip(policies, found.results.values(), strict=True))
    doubts = [sentence for result in results.values() for sentence in result.doubts]
    added = tuple(objections(results, tested, [other.results for other in others.values()]))
    notes = [sentence for result in results.values() for sentence in result.notes]
    notes += [f"Not run: {name}. {reason}" for name, reason in skipped.items()]
    trust = verdict([*doubts, *added], notes)
    return CrossCheck(
        result=found.result,
        backtest=tested,
        others=others,
        skipped=skipped,
        objections=added,
        **trust,
    )


def objections(
    results: Mapping[str, PolicyValue],
    tested: Backtest | None,
    others: Iterable[Mapping[str, PolicyValue]],
) -> list[str]:
    """The doubts that a backtest and other estimators' results, by policy, cast on `results`."""
    doubts = []
    if tested is not None and not tested.passed:
        doubts.append(
            f"The backtest failed: for the policy that made the log, the estimator predicted "
            f"{tested.predicted:.4g}, and other episodes earned {tested.observed:.4g}. The "
            "estimator may err on this log, or that policy may be hard to copy. Chance alone fails "
            "up to one backtest in twenty, so see whether another `seed` fails too."
        )
    for name, other in (pair for found in others for pair in found.items()):
        chosen = results[name]
        apart = max(other.interval[0] - chosen.interval[1], chosen.interval[0] - other.interval[1])
        # Where nothing is random, two intervals have no width and differ by rounding.
        if other.reliable and apart > 1e-3 * max(abs(chosen.value), abs(other.value)):
            whose = f' for "{name}"' if len(results) > 1 else ""
            doubts.append(
                f"The estimator {other.method} finds {other.value:.4g}{whose}, and {chosen.method} "
                f"finds {chosen.value:.4g}. Their intervals do not meet, so one of them is wrong."
            )
    return doubts


def _like(method: Method, options: Mapping[str, Any]) -> Estimator:
    """With the chosen estimator's settings if it takes them, since an `encoder` may be needed."""
    names = {setting.name for setting in fields(Settings)} - {"callback"}
    try:
        return make_estimator(method, {key: options[key] for key in names & options.keys()})
    except ValueError:
        return make_estimator(method, {})
