"""Both states of an alternating process, fitted together."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import expit, log_expit
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.covariance import choose_covariance, covariance_of, score_variance
from sklearn_window._engine.families.likelihood import row_log_likelihoods
from sklearn_window._engine.families.regression import Regression
from sklearn_window._engine.newton import Evaluation, maximize
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.scale import judge_maximum
from sklearn_window._estimator.wald import WaldSummary
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import refuse
from sklearn_window.intervals._table import as_frame, read_table, refuse_continued_residuals
from sklearn_window.parametric._families import StandardFamily, WindowWeibull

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

    def _read_table(self, y: Any) -> Sample:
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

    def _member(self, state: Any) -> StandardFamily:
        families = WindowWeibull() if self.families is None else self.families
        member = families.get(state) if isinstance(families, Mapping) else families
        if (
            not isinstance(member, StandardFamily)
            or member.get_params() != type(member)().get_params()
        ):
            raise ValueError(
                f"families gives {member!r} for the state {state!r}. Use WindowExponential(), "
                "WindowWeibull(), WindowGamma() or WindowLogNormal(), without options."
            )
        member = clone(member)
        member.n_features_in_, member._state = 0, {}
        return member

    def _fit(self, sample: Sample) -> None:
        check_choice("intervals", self.intervals, ("all", "first_two"))
        if self.state is not None and self.state not in self.states_:
            raise ValueError(
                f"state={self.state!r} is not in the table. Use one of {self.states_}."
            )
        _require_alternation(sample)
        if self.intervals == "first_two":
            sample = sample.first_in_window(2)
        members = [self._member(state) for state in self.states_]
        parts = [
            member._problem(sample.take(np.asarray(sample.state == code)).without_places())
            for code, member in enumerate(members)
        ]
        joint = _Joint(parts)
        if not joint.openings.sum():
            raise NoEstimateError(
                f"No row is lc or dc, so no window's first state is known. Use {_BOTH}."
            )
        lower, upper = (np.concatenate([getattr(p, k) for p in parts]) for k in ("lower", "upper"))
        start = np.concatenate([part.start() for part in parts])
        found = maximize(joint, start, lower=lower, upper=upper, size=sample.weight.sum())
        if not found.free.all():
            found = replace(found, status="unbounded", direction=~found.free * 1.0)
        pairs = list(zip(self.states_, members, strict=True))
        judge_maximum(found, [f"{s}:{name}" for s, m in pairs for name in m._internal_names()])

        meat = None
        self.covariance_type_ = choose_covariance(self.covariance, sample, len(start))
        if self.covariance_type_ == "sandwich":
            meat = score_variance(joint.scores(found.point, sample), sample.weight, sample.window)
        covariance = covariance_of(found, meat)
        names, orders = [], []
        for (state, member), part, own in zip(pairs, parts, joint.slices, strict=True):
            member._keep(
                part, replace(found, point=found.point[own]), part.sample, covariance[own, own]
            )
            own_names, _, _, order = member._describe(found.point[own])
            names += [f"{state}:{name}" for name in own_names]
            orders.append(order)
        order = block_diag(*orders)
        self._state["members"] = members
        self._report(names, ["log"] * len(names), order @ found.point, order @ covariance @ order.T)
        self._report_likelihood(found.value, sample.weight.sum())
        self.converged_ = found.status == "converged"
        self.counts_ = sample.counts()

    @property
    def distributions_(self) -> dict[Any, Distribution]:
        """The law of each state."""
        check_is_fitted(self)
        return {s: m._law(None) for s, m in zip(self.states_, self._state["members"], strict=True)}

    @property
    def shares_(self) -> dict[Any, float]:
        """The share of time spent in each state."""
        means = {state: float(law.mean()) for state, law in self.distributions_.items()}
        return {state: mean / sum(means.values()) for state, mean in means.items()}

    def _chosen(self) -> StandardFamily:
        return self._state["members"][0 if self.state is None else self.states_.index(self.state)]

    def _law(self, X: Array | None) -> Distribution:
        return self._chosen()._law(None)

    def _hazard_variance(self, X: Array | None, times: Array) -> Array:
        return self._chosen()._hazard_variance(None, times)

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


class _Joint:
    """Both conditional likelihoods, and that of the state in which each window opens."""

    def __init__(self, parts: list[Regression]) -> None:
        self.parts = parts
        self.slices = [slice(0, parts[0].n_core), slice(parts[0].n_core, None)]
        self.openings = np.array([part.sample.weight @ part.sample.running for part in parts])

    def _log_odds(self, point: Array) -> Evaluation:
        """The log ratio of the two means, with its derivatives."""
        first, second = (
            part.log_mean(point[own]) for part, own in zip(self.parts, self.slices, strict=True)
        )
        return (
            first[0] - second[0],
            np.append(first[1], -second[1]),
            block_diag(first[2], -second[2]),
        )

    def __call__(self, point: Array) -> Evaluation:
        first, second = (
            part(point[own]) for part, own in zip(self.parts, self.slices, strict=True)
        )
        odds, slope, bend = self._log_odds(point)
        total, share = self.openings.sum(), expit(odds)
        surplus = self.openings[0] - total * share
        curvature = surplus * bend - total * share * (1 - share) * np.outer(slope, slope)
        return (
            first[0] + second[0] + float(self.openings @ log_expit([odds, -odds])),
            np.append(first[1], second[1]) + surplus * slope,
            block_diag(first[2], second[2]) + curvature,
        )

    def scores(self, point: Array, sample: Sample) -> Array:
        odds, slope, _ = self._log_odds(point)
        scores = np.outer(slope, sample.running * ((sample.state == 0) - expit(odds)))
        for code, (part, own) in enumerate(zip(self.parts, self.slices, strict=True)):
            scores[own, sample.state == code] += part.scores(point[own])
        return scores
