"""Both states of an alternating process, fitted together."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.families.alternating import AlternatingFit, fit_alternating
from sklearn_window._engine.families.fit import FamilyFit, Problem
from sklearn_window._engine.families.likelihood import row_log_likelihoods
from sklearn_window._engine.families.scheme import Scheme
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window._estimator.wald import WaldSummary
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.typing import Array, Table
from sklearn_window.distributions import Distribution
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import refuse
from sklearn_window.intervals._table import as_frame, read_table, refuse_continued_residuals
from sklearn_window.parametric._counts import CountRegression
from sklearn_window.parametric._families import WindowWeibull
from sklearn_window.parametric._phase_type import WindowPhaseType

_BOTH = "from_signal(state=None), or from_spans with state= and, if need be, fill_state="


class WindowAlternating(WaldSummary, DurationEstimator):
    """The laws of both states of a stationary alternating process, by the full likelihood.

    A window opens in a state with a chance proportional to that state's mean. Separate fits
    condition on this; using it sharpens both laws, most of all when the states last about as
    long as the window. The table must hold **every** window and both states, including the
    windows with no change. It takes no covariates.

    `score` is the usual one, with each row under the law of its own state.

    Parameters
    ----------
    families : estimator or mapping from state to estimator, default `WindowWeibull()`
        `WindowExponential`, `WindowWeibull`, `WindowGamma` or `WindowLogNormal`. Only the family
        is taken from them, so their options must be left at the defaults.
    state : label, optional
        The state that `distribution_` and the `predict` methods describe; by default the first
        in sorted order.
    intervals : {"all", "first_two"}, default "all"
    covariance : {"auto", "observed", "sandwich"}, default "auto"

    Attributes
    ----------
    states_ : list
        In sorted order. Parameters are named `<state>:shape` and `<state>:scale`.
    distributions_ : dict
        The law of each state.
    shares_ : dict
        The share of time spent in each state.
    log_likelihood_, aic_, bic_, counts_, covariance_type_, converged_
        As in `WindowWeibull`.
    """

    _takes_covariates = False
    _result: AlternatingFit

    def __init__(
        self,
        families: Any = None,
        *,
        state: Any = None,
        intervals: str = "all",
        covariance: str = "auto",
    ) -> None:
        self.families = families
        self.state = state
        self.intervals = intervals
        self.covariance = covariance

    def _read_table(self, y: Table) -> Sample:
        frame = as_frame(y)
        sample = read_table(frame, allow_states=True)
        refuse_continued_residuals(sample)
        if sample.state is None:
            raise ValueError(f"WindowAlternating needs a 'state' column. Use {_BOTH}.")
        found = sorted(frame["state"].unique().tolist(), key=lambda s: (type(s).__name__, s))
        if not self.__sklearn_is_fitted__():
            if len(found) != 2:
                raise ValueError(
                    f"WindowAlternating needs two states, but found {found}. Use {_BOTH}."
                )
            self.states_ = found
        state = pd.Index(self.states_, dtype=object).get_indexer(frame["state"].astype(object))
        refuse(sample, state < 0, "state", frame["state"].array, f"Use one of {self.states_}.")
        return replace(sample, state=state)

    def _scheme_of(self, state: Hashable) -> Scheme:
        families = WindowWeibull() if self.families is None else self.families
        member = families.get(state) if isinstance(families, Mapping) else families
        if (
            not isinstance(member, FamilyEstimator)
            or isinstance(member, WindowPhaseType | CountRegression)
            or member.get_params() != type(member)().get_params()
        ):
            raise ValueError(
                f"families gives {member!r} for the state {state!r}. Use WindowExponential(), "
                "WindowWeibull(), WindowGamma() or WindowLogNormal(), without options."
            )
        return member._scheme()

    def _fit(self, sample: Sample) -> None:
        check_choice("intervals", self.intervals, ("all", "first_two"))
        if self.state is not None and self.state not in self.states_:
            raise ValueError(
                f"state={self.state!r} is not in the table. Use one of {self.states_}."
            )
        _require_alternation(sample)
        if self.intervals == "first_two":
            sample = sample.first_in_window(2)
        if not sample.running.any():
            raise NoEstimateError(
                f"No row is lc or dc, so no window's first state is known. Use {_BOTH}."
            )
        parts = [sample.take(np.asarray(sample.state == code)).without_places() for code in (0, 1)]
        problems = [
            Problem(self._scheme_of(state), part, None, [])
            for state, part in zip(self.states_, parts, strict=True)
        ]
        fit = fit_alternating(problems, sample, list(map(str, self.states_)), self.covariance)
        self._result, first = fit, fit.members[0]
        self._name_likelihood(first.log_likelihood, sample.weight.sum(), len(fit.estimates.names))
        self.covariance_type_, self.converged_ = fit.estimates.errors.kind, first.converged
        self.counts_ = sample.counts()

    @property
    def distributions_(self) -> dict[Any, Distribution]:
        """The law of each state."""
        check_is_fitted(self)
        return {s: m.law(None) for s, m in zip(self.states_, self._result.members, strict=True)}

    @property
    def shares_(self) -> dict[Any, float]:
        """The share of time spent in each state."""
        means = {state: float(law.mean()) for state, law in self.distributions_.items()}
        return {state: mean / sum(means.values()) for state, mean in means.items()}

    def _law_fit(self) -> FamilyFit:
        check_is_fitted(self)
        return self._result.members[0 if self.state is None else self.states_.index(self.state)]

    def _row_scores(self, sample: Sample) -> Array:
        scores = np.empty(len(sample))
        for code, law in enumerate(self.distributions_.values()):
            rows = np.asarray(sample.state == code)
            scores[rows] = row_log_likelihoods(law, sample.take(rows))
        return scores


def _require_alternation(sample: Sample) -> None:
    """Within an unbroken stretch, a row that ends must be followed by the other state."""
    if sample.window is None or sample.state is None:
        return
    order = sample.in_time_order()
    before, after = order[:-1], order[1:]
    bad = np.zeros(len(sample), bool)
    bad[after] = (
        (sample.window[before] == sample.window[after])
        & (sample.state[before] == sample.state[after])
        & ~sample.running[after]
    )
    remedy = f"The row before it is in the same state. Use merge_gaps(y, 0), or {_BOTH}."
    refuse(sample, bad, "duration", sample.duration, remedy)
