"""Bringing weights, groups and the identity of rows to every step, fold and scorer of a model.

scikit-learn does that only under metadata routing, so a tool turns routing on for its own fit and
makes the requests that the user has left open.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, Self, TypeVar

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator, clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import BaseCrossValidator, PredefinedSplit, check_cv
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._helpers.warn import warn
from sklearn_window.exceptions import NoEstimateError

Function = TypeVar("Function", bound=Callable[..., float])


class AsksForWeights:
    """The part of a scorer that has scikit-learn bring it `sample_weight`."""

    _request: bool | str | None = True

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """As for scikit-learn's scorers, but the weights are requested from the start."""
        self._request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sample_weight", alias=self._request)
        return request

    def _accept_sample_weight(self) -> bool:
        """What searches ask when routing is off."""
        return True


def asks_for_weights(*, uses_likelihood: bool) -> Callable[[Function], Function]:
    """The same for a scorer that is a function."""

    def mark(function: Function) -> Function:
        part = AsksForWeights()
        vars(function).update(
            get_metadata_routing=part.get_metadata_routing,
            _accept_sample_weight=part._accept_sample_weight,
            _uses_likelihood=uses_likelihood,
        )
        return function

    return mark


@dataclass
class _WeightedScorer(AsksForWeights):
    function: Callable[..., float]

    def __call__(self, model: Model, *arguments: Rows, sample_weight: Column) -> float:
        return self.function(model, *arguments, sample_weight=sample_weight)


def takes_weights(scorer: Callable[..., float]) -> bool:
    """Whether it does; if not, the user is told."""
    options = inspect.signature(scorer).parameters
    if "sample_weight" in options or any(p.kind is p.VAR_KEYWORD for p in options.values()):
        return True
    warn(
        f"The scorer {getattr(scorer, '__name__', scorer)!r} takes no sample_weight, so held-out "
        "rows are scored without their weights. Give it that argument."
    )
    return False


def wants_groups(splitter: BaseCrossValidator) -> bool:
    return bool(get_routing_for_object(splitter).consumes("split", ["groups"]))


def is_positional(splitter: BaseCrossValidator) -> bool:
    """Whether its folds were given as positions in the user's table."""
    return isinstance(splitter, PredefinedSplit | type(check_cv([])))


class CopiesTogether(BaseCrossValidator):
    """`cv` on the distinct rows of a resample or fold. Copies follow their original.

    It is told, as `groups`, each row's position in the user's table. `user_groups` goes by those.
    """

    __metadata_request__split: ClassVar[dict[str, bool]] = {"groups": True}

    def __init__(self, cv: BaseCrossValidator, user_groups: Array | None) -> None:
        self.cv, self.user_groups = cv, user_groups

    def _distinct(self, X: Rows, y: Table | None, groups: Array) -> tuple[object, ...]:
        rows, first = np.unique(groups, return_index=True)
        own = self.user_groups if wants_groups(self.cv) else None
        X, y = (None if part is None else _safe_indexing(part, first) for part in (X, y))
        return y if X is None else X, y, None if own is None else own[rows]

    def get_n_splits(self, X: Rows, y: Table | None = None, *, groups: Array) -> int:
        return int(self.cv.get_n_splits(*self._distinct(X, y, groups)))

    def split(
        self, X: Rows, y: Table | None = None, *, groups: Array
    ) -> Iterator[tuple[Array, ...]]:
        place = groups if is_positional(self.cv) else np.unique(groups, return_inverse=True)[1]
        for sides in self.cv.split(*self._distinct(X, y, groups)):
            yield tuple(np.flatnonzero(np.isin(place, side)) for side in sides)


def parts(value: object) -> Iterator[BaseEstimator]:
    """The estimators within a model, a search's candidates too. Frozen ones stay closed."""
    if isinstance(value, BaseEstimator):
        yield value
        if not isinstance(value, FrozenEstimator | WindowEstimator):
            yield from parts(value.get_params(deep=False))
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from parts(item)


def searches_in(model: Model) -> list[BaseEstimator]:
    names = "estimator", "cv", "scoring"
    return [part for part in parts(model) if all(name in vars(part) for name in names)]


def fit_clone(
    model: Model,
    arguments: tuple[Rows, ...],
    weight: Array | None,
    origin: Array | None,
    groups: Array | None,
) -> Model:
    """`origin` is each row's position in the user's table, by which `groups` goes."""
    model = clone(model)
    metadata = {} if weight is None else {"sample_weight": weight}
    searches = searches_in(model)
    if searches and origin is not None:
        metadata["groups"] = origin
        for search in searches:
            search.cv = CopiesTogether(check_cv(search.cv), groups)
    if not metadata or isinstance(model, WindowEstimator):
        return _require_a_winner(model.fit(*arguments, **metadata))
    with config_context(enable_metadata_routing=True):
        if weight is not None:
            for part in parts(model):
                _request_weights(part)
            for search in searches:
                search.scoring = _weighted(search.scoring)
        return _require_a_winner(model.fit(*arguments, **metadata))


def _require_a_winner(fitted: Model) -> Model:
    """If no candidate of a search has a score, scikit-learn takes the first."""
    if any(np.isnan(getattr(search, "best_score_", 0.0)) for search in searches_in(fitted)):
        raise NoEstimateError(
            "Every candidate of the search scored NaN, so none was chosen. Give the search "
            "error_score='raise' to see why."
        )
    return fitted


def _request_weights(part: BaseEstimator) -> None:
    for method in () if isinstance(part, FrozenEstimator) else ("fit", "score"):
        if ask := getattr(part, f"set_{method}_request", None):
            requests = getattr(part._get_metadata_request(), method).requests
            if requests.get("sample_weight", False) is None:
                ask(sample_weight=True)


def _weighted(scoring: object) -> object:
    if isinstance(scoring, Mapping):
        return {name: _weighted(scorer) for name, scorer in scoring.items()}
    if callable(scoring) and not hasattr(scoring, "get_metadata_routing"):
        return _WeightedScorer(scoring) if takes_weights(scoring) else scoring
    return scoring
