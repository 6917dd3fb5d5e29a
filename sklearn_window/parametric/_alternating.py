"""Both states of an alternating process, fitted together."""

from collections.abc import Hashable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.families.alternating import AlternatingFit, AlternatingModel
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.model import Model
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window._estimator.frames import read_period, warn_merged_runs
from sklearn_window._estimator.protocol import DistributionFit, Traits
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.typing import Array, Table
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Distribution
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import refuse, refuse_fractions
from sklearn_window.intervals._table import as_frame, read_table
from sklearn_window.parametric._counts import CountRegression
from sklearn_window.parametric._members import (
    WithStates,
    checked_family,
    common_option,
    sorted_states,
    state_codes,
)
from sklearn_window.parametric._reasons import why_no_member

_BOTH = "from_signal(state=None), or from_spans with state= and, if need be, fill_state="


@documented
class WindowAlternating(WithStates):
    """The distributions of both states of a stationary alternating process, by the full likelihood.

    A window opens in a state with a probability proportional to that state's mean. Separate fits
    condition on this; using it sharpens both distributions, most of all when the states last about
    as long as the window. The table must hold **every** window and both states, including the
    windows with no change.

    Covariates describe the window. They stretch each state's durations by a factor of its own,
    and so also move the proportion of time in each. `score` is the usual one, with each row under
    the distribution of its own state.

    Parameters
    ----------
    families : estimator or mapping from state to estimator, default `WindowWeibull()`
        The estimator of any family. Its options hold for that state, except `intervals` and
        `covariance`, which are set here. Whole-number families go only with each other.
    state : label, optional
        The state that `distribution_`, `coef_` and the `predict` methods describe; by default
        the first in sorted order.
    intervals : {"all", "first_two"}, default "all"
        Fit every row, or the first two of each window.
    covariance : {"auto", "observed", "sandwich", "jackknife"}, default "auto"
        "observed" takes the rows as independent. The others allow for dependence within a window
        or subject, and "auto" uses them from five such clusters on.
    resolution : float, "exact" or None, default None
        The frame period, if durations are counts of frames; it may also be given to the
        families. None reads times as exact, and warns if they lie on a lattice that matters.
    {formula}

    Attributes
    ----------
    states_ : list
        In sorted order.
    params_, standard_errors_ : Series
        Named `<state>:shape`, `<state>:scale`, `<state>:<covariate>` and so on.
    covariance_ : DataFrame
    coef_ : ndarray
        The covariates' effects on the log scale of `state`.
    distributions_ : dict
        The distribution of each state, where all covariates are zero.
    shares_ : dict
        The proportion of time spent in each state, likewise.
    log_likelihood_, aic_, bic_ : float
        With the probabilities of the opening states, so not comparable with those of separate fits.
    counts_ : dict
        The rows fitted, by censoring kind.
    covariance_type_ : str
    checks_ : DataFrame
        The tests of the model's assumptions: `pvalue`, `failed` and `advice`.
    converged_ : bool
    n_iter_ : int

    See Also
    --------
    WindowWeibull : One state alone, which needs neither the other nor the empty windows.
    sklearn_window.intervals.from_signal : Builds a table of both states with `state=None`.

    References
    ----------
    Alvarez, E. E. (2006). Maximum likelihood estimation in alternating renewal processes under
    window censoring. Stochastic Models 22.

    Examples
    --------
    >>> from sklearn_window import WindowAlternating, WindowExponential
    >>> from sklearn_window.datasets import make_windows
    >>> from sklearn_window.distributions import Exponential
    >>> y = make_windows(Exponential(1), Exponential(3), both_states=True, random_state=0)
    >>> fit = WindowAlternating(WindowExponential()).fit(y)
    >>> print(fit.params_.round().to_dict(), round(fit.shares_[0], 2))
    {'0:scale': 1.0, '1:scale': 3.0} 0.24
    """

    _result: AlternatingFit

    def __init__(
        self,
        families: FamilyEstimator | Mapping[Hashable, FamilyEstimator] | None = None,
        *,
        state: Hashable = None,
        intervals: str = "all",
        covariance: str = "auto",
        resolution: float | str | None = None,
        formula: str | None = None,
    ) -> None:
        self.families = families
        self.state = state
        self.intervals = intervals
        self.covariance = covariance
        self.resolution = resolution
        self.formula = formula

    def _given(self) -> list[object]:
        return (
            list(self.families.values()) if isinstance(self.families, Mapping) else [self.families]
        )

    def _resolution(self) -> float | str | None:
        """The one that is set, here or in the families."""
        options = [getattr(each, "resolution", None) for each in (self, *self._given())]
        options = [option for option in options if option is not None]
        if len({read_period(option) for option in options}) > 1:
            raise ValueError(
                f"resolution is given as {options}, but both states are read from one clock. "
                "Give it once, to WindowAlternating."
            )
        counts = any(isinstance(family, CountRegression) for family in self._given())
        return options[0] if options else ("exact" if counts else None)

    def _strata_option(self) -> object:
        return common_option(self._given(), "strata", "both states")

    def _counts_steps(self) -> bool:
        whole = {isinstance(family, CountRegression) for family in self._given()}
        if True in whole and (False in whole or self._period()):
            raise ValueError(
                "A whole-number family goes only with another, and without resolution. For counts "
                "of frames use continuous families and resolution."
            )
        return True in whole

    def _read_table(self, y: Table) -> Sample:
        frame, whole = as_frame(y), self._counts_steps()
        sample = read_table(frame, allow_states=True, allow_zero=whole, resolution=self._period())
        sample = self._admitted(sample)
        if whole:
            refuse_fractions(
                sample, 1.0, "These distributions are for whole numbers. Use continuous ones."
            )
        if sample.state is None:
            raise ValueError(f"WindowAlternating needs a 'state' column. Use {_BOTH}.")
        if not self.__sklearn_is_fitted__():
            if len(found := sorted_states(frame["state"])) != 2:
                raise ValueError(
                    f"WindowAlternating needs two states, but found {found}. Use {_BOTH}."
                )
            self.states_ = found
        return replace(sample, state=state_codes(sample, frame["state"], self.states_))

    def _member(self, state: Hashable) -> FamilyEstimator:
        given = self.families
        if isinstance(given, Mapping):
            if state not in given:
                raise ValueError(f"families lacks the state {state!r}. Give it {self.states_}.")
            given = given[state]
        member = checked_family(given, f"The family of the state {state!r}")
        if not hasattr(member, "intervals"):
            raise ValueError(f"families gives {member!r}. {why_no_member(member)}Use a family.")
        if (member.intervals, member.covariance) != ("all", "auto"):
            raise ValueError(
                f"families gives {member!r} for the state {state!r}, but intervals and covariance "
                "hold for both states. Give them to WindowAlternating."
            )
        if member.onset_trend != 0:
            raise ValueError(
                f"families gives {member!r} for the state {state!r}, but the probability of "
                "opening in a state holds only for a stationary process. With onset_trend, fit "
                "each state alone."
            )
        return member

    def _model(self, reader: WindowEstimator, sampling: SamplingModel) -> Model:
        members = [self._member(state)._model(reader, sampling) for state in self.states_]
        return AlternatingModel(members, list(map(str, self.states_)))

    def _other_family(self) -> str:
        if not any(self._member(state)._other_family() for state in self.states_):
            return ""
        return "Use other families." if self._counts_steps() else "Use families=WindowSpline()."

    def _traits(self) -> Traits:
        return super()._traits()._replace(recall_errors=not self._counts_steps(), truncation=True)

    def _rows_used(self, sample: Sample) -> Array | None:
        return sample.among_first(2) if self.intervals == "first_two" else None

    def _prepared(self, sample: Sample) -> tuple[Sample, SamplingModel]:
        check_choice("intervals", self.intervals, ("all", "first_two"))
        self._require_state(self.state)
        _require_alternation(sample)
        if self.intervals == "first_two":
            sample = sample.first_in_window(2)
        if not sample.running.any():
            raise NoEstimateError(
                f"No row is lc or dc, so no window's first state is known. Use {_BOTH}."
            )
        return sample, self._sampling()

    def _review(self, sample: Sample) -> None:
        if period := self._period():
            for code, member in enumerate(self._result.members):
                rows = sample.take(np.asarray(sample.state == code))
                warn_merged_runs(
                    rows, period, partial(_mean_error, member, self._typical_row(rows))
                )
        elif self._resolution() is None and not self._counts_steps():
            super()._review(sample)
        strata = self._strata()
        _warn_varying_covariates(sample, self._feature_names() + ([strata.name] if strata else []))

    @property
    def coef_(self) -> Array:
        """The covariates' effects on the log scale of `state`."""
        return self._distribution_fit().coef

    @property
    def distributions_(self) -> dict[Hashable, Distribution]:
        """The distribution of each state."""
        check_is_fitted(self)
        return {
            s: m.distribution(None) for s, m in zip(self.states_, self._result.members, strict=True)
        }

    @property
    def shares_(self) -> dict[Hashable, Any]:
        """The proportion of time spent in each state; with strata, an array of them."""
        means = {state: dist.mean() for state, dist in self.distributions_.items()}
        total = np.sum(list(means.values()), axis=0)
        return {
            state: (mean / total if total.ndim else float(mean / total))
            for state, mean in means.items()
        }

    def _distribution_fit(self) -> FamilyFit:
        check_is_fitted(self)
        fit: FamilyFit = self._result.members[self._described()]
        return fit

    def _require_state(self, state: Hashable) -> None:
        if state is not None and state not in self.states_:
            raise ValueError(f"state={state!r} is not in the table. Use one of {self.states_}.")

    def _in_state(self, state: Hashable) -> Self:
        """A copy whose predictions describe this state."""
        if state is None:
            return self
        self._require_state(state)
        chosen = copy(self)
        chosen.state = state
        return chosen

    def _reported_fits(self) -> dict[str, DistributionFit]:
        return {str(s): m for s, m in zip(self.states_, self._result.members, strict=True)}

    def _predicting_places(self) -> slice:
        size = len(self._result.members[0].point)
        return slice(size, None) if self._described() else slice(size)

    def _described(self) -> int:
        return 0 if self.state is None else self.states_.index(self.state)


def _mean_error(member: FamilyFit, typical: Array | None) -> float:
    return float(np.sqrt(member.log_mean_variance(typical).value[0]))


def _warn_varying_covariates(sample: Sample, names: list[str]) -> None:
    """The opening row's covariates stand for both states', which needs them to be the window's."""
    if sample.X is None or sample.window is None:
        return
    order = sample.in_time_order()
    follows = (np.diff(sample.window[order]) == 0) & ~sample.running[order[1:]]
    changes = np.diff(sample.X[order], axis=0)[follows] ** 2
    large = changes.sum(axis=0) > 0.1 * len(changes) * sample.X.var(axis=0)
    if large.any():
        warn(
            f"{[name for name, bad in zip(names, large, strict=True) if bad]} changes from row to "
            "row within a window, but the probability of opening in a state takes it as fixed. The "
            "estimates may be biased. Fit each state alone, with the family's own estimator."
        )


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
        & sample.ended[before]
        & ~sample.running[after]
    )
    remedy = f"The row before it is in the same state. Use merge_gaps(y, 0), or {_BOTH}."
    refuse(sample, bad, "duration", sample.duration, remedy)
