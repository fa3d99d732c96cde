"""Decides whether a log needs a state, gives it one, and leads the answers back."""

from dataclasses import replace

import numpy as np

from specope.data import Dataset
from specope.data.chunking import chunks, flatten
from specope.data.tree import leaves
from specope.learn.trainer import fixed_sample
from specope.ope.bellman import StateEncoder
from specope.ope.estimator import Estimate
from specope.ope.inputs import CodedLog, StateCoder, is_image
from specope.ope.inputs.confounding import confounding_options, refuse_confounding
from specope.ope.inputs.states import find_states
from specope.ope.representation import tuning
from specope.ope.representation.filtering import StateFilter
from specope.ope.representation.network import StateNetwork
from specope.ope.representation.q import ReducedQ
from specope.ope.representation.reduced import NearestLogged, with_states
from specope.ope.representation.reducer import Reducer
from specope.ope.representation.training import learn_state
from specope.ope.settings import Settings
from specope.parallel import one_thread
from specope.support.advice import Advice, AdvisedError, Option
from specope.support.extended import as_logged, view_of
from specope.support.seeding import isolated


def needs_reducing(log: Dataset, settings: Settings) -> bool:
    """Vectors that a table can count, or that have no next state, gain nothing by it."""
    has_images = any(map(is_image, leaves(log.observations)))
    is_trained = settings.encoder is not None and any(
        parameter.requires_grad for parameter in settings.encoder.parameters()
    )
    if is_trained and settings.state_size:
        raise AdvisedError(
            "An `encoder` that is trained in the loop learns no state. Freeze it with "
            "`encoder.requires_grad_(False)`, or leave `%s` out.",
            Option("state_size"),
        )
    if settings.state_size:
        remedy = "Leave `state_size` out"
        refuse_confounding(log, settings.proxies, "A learned state", remedy)
    if is_trained or confounding_options(log, settings.proxies):
        return False
    if settings.encoder is not None:
        return True
    if settings.state_size == 0 and has_images:
        raise AdvisedError(
            "`%s` is 0, but images cannot be their own state. Leave it out, or pass an `encoder`.",
            Option("state_size"),
        )
    if settings.state_size is not None or has_images:
        return settings.state_size != 0
    logged = leaves(as_logged(log.observations))
    if sum(leaf[0].size for leaf in logged) <= tuning.MOST_COLUMNS or log.terminated.all():
        return False
    rows = fixed_sample(len(log), min(1000, next(chunks(log.observations)).stop))
    varying = np.ptp(flatten([leaf[rows] for leaf in logged], len(rows)), axis=0) > 0
    is_table = settings.table is not False and log.discrete and find_states(log) is not None
    return varying.sum() > tuning.MOST_COLUMNS and not is_table


def reduce_log(log: Dataset, settings: Settings, known: dict[object, Reducer]) -> Dataset:
    """The log with states for observations, and with a `view` that leads back to those.

    Args:
        known: The reducers that this log has by now, under their `reducer_key`. A new one joins
            them. No seed has a part in it.
    """
    with isolated(0, settings.device):
        if (key := reducer_key(settings)) in known:
            reducer, reduced = known[key], with_states(log, known[key].readings)
        else:
            reducer, reduced = _learned(log, settings)
            known[key] = reducer
        if reducer.filter is not None:
            with one_thread():
                reducer.filter.apply_to(reduced)
    size = reduced.observations.shape[1]
    reduced.observation_names = tuple(f"learned state {i + 1}" for i in range(size))
    vars(reduced).update(view=NearestLogged.of(log, reducer, reduced))
    return reduced


def reducer_key(settings: Settings) -> object:
    return settings.state_size, settings.outcome_aware, settings.encoder


def _learned(log: Dataset, settings: Settings) -> tuple[Reducer, Dataset]:
    coder, encoder, network = StateCoder.fit(log, all_raw=True), None, None
    size, reduced = settings.state_size, log
    if settings.encoder is not None:
        encoder = StateEncoder(coder, settings.encoder).to(settings.device)
        log = reduced = with_states(log, Reducer(coder, encoder, None).readings)
        encoder.cpu()
        if not all(np.isfinite(log.observations[part]).all() for part in chunks(log.observations)):
            raise ValueError("`encoder` gave features that are not finite. Scale its inputs.")
        size = 0 if size is None and encoder.width <= max(tuning.SIZES) else size
    if size != 0:
        with one_thread():
            network = learn_state(log, size, settings.outcome_aware)
        reduced = with_states(log, Reducer(coder, None, network).readings)
    reducer = Reducer(coder, encoder, network)
    # States that recur are read without noise.
    is_narrow = reduced.observations.shape[1] <= tuning.MOST_COLUMNS
    if is_narrow and not log.terminated.all() and find_states(reduced) is None:
        with one_thread():
            reducer.filter = StateFilter.learn(reduced, network.exact if network else 0)
    return reducer, reduced


def on_observations(log: Dataset, estimate: Estimate) -> Estimate:
    """An estimate that was made on `log`, with a Q that takes what the user logged."""
    if (view := view_of(log)) is None:
        return estimate
    reducer, size = view.reducer, view.size
    made = f"A state of {size} numbers was {'taken' if reducer.network is None else 'learned'}"
    told = f"{made} from {reducer.source}, and stands for the observation from here on. "
    plan = [replace(s, reason=told + s.reason) if s.name == "prepare" else s for s in estimate.plan]
    q = None if estimate.q is None else ReducedQ(reducer, estimate.q)
    # A table needs no more of a state than that it tells the observations apart.
    is_counted = estimate.diagnostics is not None and estimate.diagnostics.table
    doubts = _doubts(view, None if is_counted else reducer.network)
    return replace(estimate, q=q, plan=plan, doubts=(*estimate.doubts, *doubts))


def with_allowance(log: CodedLog, estimate: Estimate) -> Estimate:
    """All the fits and models share the state's error, so their scatter cannot show it."""
    if view_of(log.dataset) is None or log.states is not None or estimate.uncertainty is None:
        return estimate
    scale = log.usual_range((estimate.value - log.base) / log.unit) * log.unit
    uncertainty = estimate.uncertainty.plus((tuning.STATE_ERROR * scale) ** 2)
    return replace(estimate, uncertainty=uncertainty, stderr=uncertainty.stderr)


def _doubts(view: NearestLogged, network: StateNetwork | None) -> list[str]:
    doubts: list[str] = []
    if (share := view.mistaken) > tuning.MOST_SHARED:
        doubts.append(
            f"{share:.0%} of the logged observations have the very state of a different one, which "
            "the policy was shown in their place. Use an `encoder` that tells them apart."
        )
    if network is not None and network.is_too_small:
        doubts.append(
            Advice(
                f"A state of {network.size} numbers, the largest tried, explains clearly more "
                "than a smaller one, so it may still leave something out. Try `%s`.",
                Option("state_size", 2 * network.size),
            )
        )
    if network is not None and network.by_heart > tuning.MOST_BY_HEART:
        doubts.append(
            "The learned state predicts rewards and actions clearly better in the rows that it was "
            "trained on than in others, so it partly rests on noise or a background. Log more "
            "episodes, or pass a pretrained `encoder`."
        )
    return doubts
