"""scikit-learn's protocol for estimators: settings, fitted state, tags and metadata routing.

`BaseEstimator` would give these, but importing it takes as long as importing `specope.npiv` does.
"""

import copy
import inspect
from typing import Any, ClassVar, Self

_ROUTED_METHODS = ("fit", "partial_fit", "predict", "score")
# Leaving any of these out would change the question, so they are requested from the start.
_REQUESTED = ("z", "covariates", "sample_weight", "clusters")


class Conventions:
    """The constructor's arguments are the settings. The fitted state is the attributes that end in
    `_`, and those in `_private_state`. Any other is left alone: scikit-learn sets its own."""

    _private_state: ClassVar[tuple[str, ...]] = ()

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **settings: Any) -> Self:
        """Change settings. They take effect at the next `fit`, and the present fit is dropped."""
        known = self.get_params()
        if unknown := sorted(settings.keys() - known.keys()):
            raise ValueError(
                f"{type(self).__name__} has no setting {unknown[0]!r}. It has {', '.join(known)}."
            )
        if settings:
            self._replace_fit(settings)
        return self

    def _fitted_state(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if name in self._private_state or (name.endswith("_") and not name.startswith("_"))
        }

    def _replace_fit(self, attributes: dict[str, Any]) -> None:
        """Drop the fitted state and set `attributes`, in one step."""
        fitted = self._fitted_state()
        self.__dict__ = {k: v for k, v in vars(self).items() if k not in fitted} | attributes

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        shown = {name: repr(value) for name, value in self.get_params().items()}
        changed = (f"{k}={text}" for k, text in shown.items() if text != repr(defaults[k].default))
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import RegressorTags, Tags, TargetTags

        return Tags("regressor", TargetTags(required=True), regressor_tags=RegressorTags())

    def get_metadata_routing(self) -> Any:
        """What each method asks scikit-learn for, as a `MetadataRequest`."""
        from sklearn.utils.metadata_routing import MetadataRequest

        if "_metadata_request" in vars(self):
            return copy.deepcopy(self._metadata_request)
        request = MetadataRequest(owner=type(self).__name__)
        for method in _ROUTED_METHODS:
            for name in self._metadata_of(method):
                getattr(request, method).add_request(param=name, alias=name in _REQUESTED or None)
        return request

    def set_fit_request(self, **requests: bool | str | None) -> Self:
        """Turn down (False) or rename (a string) what metadata routing passes to `fit`."""
        return self._request("fit", requests)

    def set_predict_request(self, **requests: bool | str | None) -> Self:
        """The same for `predict`."""
        return self._request("predict", requests)

    def set_score_request(self, **requests: bool | str | None) -> Self:
        """The same for `score`."""
        return self._request("score", requests)

    def _metadata_of(self, method: str) -> list[str]:
        if not hasattr(self, method):
            return []
        parameters = inspect.signature(getattr(self, method)).parameters
        return [name for name in parameters if name not in ("x", "y")]

    def _request(self, method: str, requests: dict[str, bool | str | None]) -> Self:
        known, request = self._metadata_of(method), self.get_metadata_routing()
        for name, alias in requests.items():
            if name not in known:
                raise TypeError(f"`{method}` takes no {name!r}. It takes {', '.join(known)}.")
            getattr(request, method).add_request(param=name, alias=alias)
        self._metadata_request: Any = request  # `clone` carries it over, under this name.
        return self


def refuse_to_score(error: ValueError) -> Any:
    """Raise `error`, in a way that also stops a search or a cross-validation.

    Those turn a scorer's exception into a warning and a score of NaN, and a search then takes its
    first setting for the best. They do stop at a score that is no number, and they quote it.
    """
    frame = inspect.currentframe()
    while frame is not None:
        place = frame.f_globals.get("__name__"), frame.f_code.co_name
        if place == ("sklearn.model_selection._validation", "_score"):
            return error
        frame = frame.f_back
    raise error
