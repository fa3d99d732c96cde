"""Follow a policy's value on a prepared log while another library trains it."""

from collections.abc import Callable
from numbers import Integral
from typing import TYPE_CHECKING, Any

from specope.callbacks.d3rlpy import ValueEvaluator
from specope.ope import PreparedLog

if TYPE_CHECKING:
    from specope.callbacks.sb3 import ValueCallback

__all__ = ["for_d3rlpy", "for_sb3"]


def for_sb3(
    prepared: PreparedLog,
    every: int,
    *,
    as_policy: Callable[[Any], Any] | None = None,
    prefix: str = "ope",
) -> "ValueCallback":
    """A callback for `model.learn` in Stable-Baselines3. Its `results` are by timestep.

    The model's logger gets `value`, `low`, `high` and `reliable` (1 or 0), under "`prefix`/".

    Args:
        prepared: What `specope.prepare` or `specope.load_prepared` gave.
        every: The timesteps between evaluations, counted over all environments.
        as_policy: Makes a policy of the model, such as
            `lambda model: from_sb3(model, deterministic=False)`. By default it acts
            deterministically.
    """
    as_policy = _checked(prepared, as_policy)
    if not isinstance(every, Integral) or isinstance(every, bool) or every < 1:
        raise ValueError(f"`every` is {every!r}, but must be a whole number of steps from 1 up.")
    from specope.callbacks.sb3 import ValueCallback

    return ValueCallback(prepared, int(every), as_policy, prefix)


def for_d3rlpy(
    prepared: PreparedLog, *, as_policy: Callable[[Any], Any] | None = None
) -> ValueEvaluator:
    """An evaluator for d3rlpy's `fit(..., evaluators={name: it})`, which logs the value by `name`.

    Its `results` are by gradient step, and have the intervals and the doubts. The arguments are
    those of `for_sb3`.
    """
    return ValueEvaluator(prepared, _checked(prepared, as_policy))


def _checked(prepared: Any, as_policy: Any) -> Callable[[Any], Any]:
    if not isinstance(prepared, PreparedLog):
        raise ValueError(
            f"`prepared` is a {type(prepared).__name__}, but must be a prepared log. Pass what "
            "`specope.prepare(log, gamma)` gives."
        )
    if as_policy is not None and not callable(as_policy):
        raise ValueError(f"`as_policy` is {as_policy!r:.60}, but must be a function of the model.")
    return _itself if as_policy is None else as_policy


def _itself(model: Any) -> Any:
    return model
