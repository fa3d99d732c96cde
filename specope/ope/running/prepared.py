"""A log that is ready for any policy."""

import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

from specope import outlets
from specope.ope.estimator import LOGGED, Estimator
from specope.ope.inputs import TargetPolicy
from specope.ope.results import Backtest, Comparison, PolicyValue
from specope.ope.running.adapter import staged
from specope.ope.running.outcome import tested
from specope.ope.running.preparation import Preparation
from specope.ope.running.question import Question
from specope.ope.running.reducing import try_out
from specope.ope.running.remembering import for_recurrent
from specope.ope.running.runner import answer_prepared, check_names, logged_answer
from specope.parallel import Workers
from specope.policies.recurrence import NeedsMemory
from specope.support.progress import Progress
from specope.support.seeding import isolated


class PreparedLog:
    """What `specope.prepare` gives. A result does not depend on which policies came before."""

    def __init__(
        self,
        question: Question,
        estimator: Estimator,
        seed: int,
        policies: float,
        *,
        progress: bool | None = None,
        workers: Workers | None = None,
        backtest: Backtest | None = None,
    ) -> None:
        self.question, self.estimator, self.seed = question, estimator, seed
        self.backtest, self._policies = backtest, policies
        self._progress, self._workers = progress, workers or Workers()

    @cached_property
    def preparation(self) -> Preparation:
        asked = self.question, self.estimator, [self.seed], self._policies
        with isolated(self.seed):
            return Preparation.for_seeds(*asked)[0]

    def learn(self) -> Self:
        """Learn now what the first policy would otherwise wait for."""
        with Progress(self._progress) as bar, isolated(self.seed):
            self.preparation.learn(bar)
            self.preparation.learn_logger(bar)
        return self

    def check(self, pi: Any) -> None:
        """Raise what `evaluate` would if `pi` does not suit the log. Nothing is trained."""
        if pi is not LOGGED:
            with isolated(self.seed):
                self._checked(pi)

    def _checked(self, pi: Any) -> tuple[Preparation, list[TargetPolicy]]:
        if "preparation" not in vars(self):
            try_out(self.question, [self.estimator], {"pi": pi})
        try:
            return self.preparation, self.preparation.check({"pi": pi})
        except NeedsMemory as error:
            need = error
        (own,), policy = for_recurrent(self.question, [self.preparation], pi, need)
        return own, own.check({"pi": policy})

    def evaluate(self, pi: Any) -> PolicyValue:
        """The value of `pi`, which is anything that `evaluate_policy` takes."""
        if pi is LOGGED:
            has_proxies = bool(staged(self.estimator).settings.proxies)
            return self.question.named(None, logged_answer(self.question, self.seed, has_proxies))
        with Progress(self._progress) as bar, isolated(self.seed):
            preparation, targets = self._checked(pi)
            (result,) = preparation.estimate(targets, bar, self._workers)
        return tested(self.question.named(None, result), self.backtest)

    def compare(
        self, policies: Mapping[str, Any], *, checkpoint: str | os.PathLike[str] | None = None
    ) -> Comparison:
        """Rank the named `policies`, each of which gets what `evaluate` gives."""
        check_names(policies)
        run = self._progress, self._workers, checkpoint
        (found,) = answer_prepared(self.question, policies, [self.preparation], *run)
        results = {name: tested(result, self.backtest) for name, result in found.items()}
        return Comparison(results=results, baseline=self.question.baseline)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, with the log in it, that `load_prepared` opens.

        Raises:
            ValueError: The method or a setting is code of your own, such as an `encoder`. A
                `callback` is left out of the file, and is no error.
        """
        outlets.storage().save_prepared(self, path)

    def __repr__(self) -> str:
        question = self.question
        asked = f"gamma={question.gamma:g}" + f", per={question.per!r}" * (question.per is not None)
        asked += ", average=True" * question.average
        return (
            f"PreparedLog({len(question.dataset):,} rows, {asked}, method={self.estimator.name!r})"
        )
