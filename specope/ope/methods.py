"""Each method, from a checked policy to an estimate."""

from dataclasses import dataclass, replace

import numpy as np

from specope.ope import loop
from specope.ope.dfiv import deep_feature_iv
from specope.ope.diagnostics import Evidence, is_thin
from specope.ope.estimate import Estimate, conclude
from specope.ope.fqe import fitted_q
from specope.ope.scout import Survey
from specope.ope.selection import choose_delta
from specope.ope.session import Session
from specope.ope.source import Source
from specope.ope.table import TableUpdate
from specope.ope.target import Target
from specope.ope.uncertainty import Uncertainty, scatter

METHODS = ("augspeciv", "speciv", "dfiv", "fqe", "lstd", "model")


@dataclass(frozen=True, eq=False)
class _Job:
    session: Session
    target: Target
    survey: Survey | None
    method: str

    def evidence(self, estimate: Estimate, deltas: tuple[float, ...] = ()) -> Evidence:
        return Evidence(self.session, self.target, self.method, estimate, self.survey, deltas)

    def spectral(self, source: Source, *, train: bool = True) -> Evidence:
        """The fitted-Q loop on these rows, in a table where states are few."""
        session = self.session
        if isinstance(session.settings.delta, str):
            delta = choose_delta(session, source) if train else 0.0
            session = session.with_settings(replace(session.settings, delta=delta))
        deltas = tuple(session.settings.deltas()) if train else ()
        if session.log.states is not None:
            table = TableUpdate(session, source)
            learned = loop.iterate(session, source, table, train=train)
            return self.evidence(table.conclude(learned), deltas)
        learned = loop.iterate(session, source, loop.LinearUpdate(session, source), train=train)
        solve = session.settings.update == "implicit"
        return self.evidence(conclude(session, source, learned, solve=solve), deltas)

    def guided(self, survey: Survey) -> Evidence:
        """The loop on rows weighted by the survey, and filled in from it if they prove too thin."""
        may_fill = self.session.settings.simulated_rows
        if not (may_fill and survey.coverage.has_gaps):
            evidence = self.spectral(survey.coverage.reweighted())
            if not (may_fill and is_thin(evidence)):
                return evidence
        return self.spectral(survey.coverage.filled())

    def simulated(self, survey: Survey) -> Evidence:
        """The mean return in the simulator. The loop runs on its rows only to supply Q."""
        evidence, rollouts = self.spectral(survey.coverage.imagined()), survey.rollouts
        members = rollouts.returns.mean(1)
        estimate = replace(
            evidence.estimate,
            value=rollouts.value,
            fit_values=members,
            # The members are bootstrap replicates, so their spread stands for all the noise.
            uncertainty=Uncertainty(
                {
                    "sampling": scatter(members, rollouts.value)
                    * np.sqrt(1 + 1 / (len(members) - 1))
                },
                freedom=len(members) - 1,
            ),
        )
        return replace(evidence, estimate=estimate, loop_value=evidence.estimate.value)


def run(session: Session, target: Target, survey: Survey | None, method: str) -> Evidence:
    job, everything = _Job(session, target, survey, method), Source(target)
    if method in ("fqe", "dfiv"):
        learned = (fitted_q if method == "fqe" else deep_feature_iv)(session, everything)
        return job.evidence(conclude(session, everything, learned, solve=False))
    if method == "lstd":
        return job.spectral(everything, train=False)
    if survey is None:
        # With few states, the table is the model.
        return job.spectral(everything)
    return job.simulated(survey) if method == "model" else job.guided(survey)
