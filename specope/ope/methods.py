"""Each method, from a checked policy to an estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from specope.ope import loop
from specope.ope.dfiv import deep_feature_iv
from specope.ope.diagnostics import Evidence, is_thin
from specope.ope.estimate import Estimate, conclude
from specope.ope.fqe import fitted_q
from specope.ope.loop import Learned
from specope.ope.scout import Survey
from specope.ope.selection import choose_delta
from specope.ope.session import Session
from specope.ope.settings import Settings
from specope.ope.source import Source
from specope.ope.table import TableUpdate
from specope.ope.target import Target
from specope.ope.uncertainty import Uncertainty, scatter
from specope.ope.update import linear_update

METHODS = ("augspeciv", "speciv", "dfiv", "fqe", "lstd", "model")

# Effective rows are few below this share of the log. A trial takes so many times their number.
_FEW = 0.03
_TRIAL_ROWS = 8

Surveys = Mapping[Target, Survey | None]


def can_share(method: str, settings: Settings) -> bool:
    """Whether policies can learn their features together."""
    return method not in ("fqe", "dfiv") and settings.update == "implicit"


def run(session: Session, surveys: Surveys, method: str) -> list[Evidence]:
    """Evaluate a group of policies, each with its survey if it has one."""
    if method in ("fqe", "dfiv"):
        ((target, survey),) = surveys.items()
        source = Source(target)
        learned = (fitted_q if method == "fqe" else deep_feature_iv)(session.of(target), source)
        (estimate,) = conclude(session, {source: learned}, solve=False)
        return [Evidence(session, target, method, estimate, survey)]

    group = _Group(session, surveys, method)
    found = group.spectral([group.source(target) for target in surveys])
    # Where the weighted rows have proved too thin, the survey's own rows fill in.
    thin = [survey for target, survey in surveys.items() if survey and target not in found]
    if thin:
        found |= group.spectral([survey.coverage.filled() for survey in thin])
    return [_simulated(found[target]) if method == "model" else found[target] for target in surveys]


@dataclass(frozen=True, eq=False)
class _Group:
    session: Session
    surveys: Surveys
    method: str

    def source(self, target: Target) -> Source:
        """The rows that a policy's first fit rests on."""
        survey = self.surveys[target]
        if survey is None or self.method == "lstd":
            return Source(target)
        if self.method == "model":
            return survey.coverage.imagined()
        fill = self.session.settings.simulated_rows and survey.coverage.has_gaps
        return survey.coverage.filled() if fill else survey.coverage.reweighted()

    def _can_fill(self, source: Source) -> bool:
        weighted_only = source.weights is not None and source.simulated is None
        return weighted_only and self.session.settings.simulated_rows

    def spectral(self, sources: Sequence[Source]) -> dict[Target, Evidence]:
        """The fitted-Q loop on these rows, in a table where states are few. A policy is left out
        if its rows prove thin, and simulated ones could fill in."""
        session, train = self.session, self.method != "lstd"
        if isinstance(session.settings.delta, str):
            delta = choose_delta(session, sources[0]) if train else 0.0
            session = session.with_settings(replace(session.settings, delta=delta))
        deltas = tuple(session.settings.deltas()) if train else ()

        def evidence(source: Source, estimate: Estimate) -> Evidence:
            survey = self.surveys[source.target]
            return Evidence(session, source.target, self.method, estimate, survey, deltas)

        def solved(fits: Mapping[Source, Learned]) -> dict[Target, Evidence]:
            estimates = conclude(session, fits, solve=session.settings.update == "implicit")
            found = zip(fits, map(evidence, fits, estimates), strict=True)
            return {s.target: own for s, own in found if not (self._can_fill(s) and is_thin(own))}

        if session.log.states is not None:
            table = TableUpdate(sources, session.rng)
            fits = loop.iterate(session, sources, table, train=train)
            return {s.target: evidence(s, table.chains[s].conclude(fits[s])) for s in sources}
        # Where few rows carry the weight, the features are learned with the simulated rows from the
        # start, and a trial solve on those few tells whether the estimate can do without them.
        spares = {
            source: survey.coverage.filled()
            for source in filter(self._can_fill, sources)
            if (survey := self.surveys[source.target])
            and source.effective_rows < _FEW * len(source)
        }
        fits = loop.iterate(
            session, [spares.get(s, s) for s in sources], linear_update, train=train
        )
        trials = {
            s.thinned(int(_TRIAL_ROWS * s.effective_rows), session.of(s.target).rng): fits[spare]
            for s, spare in spares.items()
        }
        sound = solved(trials)
        logged = {spare: source for source, spare in spares.items() if source.target in sound}
        found = solved({logged.get(source, source): own for source, own in fits.items()})
        # The solve on every row can overrule a trial. The features need no second training.
        return found | solved({s: fits[s] for s in logged if s.target not in found})


def _simulated(evidence: Evidence) -> Evidence:
    """The mean return in the simulator. The loop ran on its rows only to supply Q."""
    if evidence.survey is None:
        return evidence  # With few states, the table is the model.
    rollouts = evidence.survey.rollouts
    members = rollouts.returns.mean(1)
    # The members are bootstrap replicates, so their spread stands for all the noise.
    sampling = scatter(members, rollouts.value) * np.sqrt(1 + 1 / (len(members) - 1))
    estimate = replace(
        evidence.estimate,
        value=rollouts.value,
        fit_values=members,
        uncertainty=Uncertainty({"sampling": sampling}, freedom=len(members) - 1),
    )
    return replace(evidence, estimate=estimate, loop_value=evidence.estimate.value)
