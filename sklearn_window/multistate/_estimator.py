"""All states of a process, with the moves between them."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.families.profiles import ModelProfile
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.joint import in_the_state, warnings_about
from sklearn_window._engine.model import Likelihood
from sklearn_window._engine.multistate.counts import count_states, why_not_counted
from sklearn_window._engine.multistate.model import MultiStateModel
from sklearn_window._engine.multistate.occupancy import occupancy
from sklearn_window._engine.multistate.result import MovedTo, MultiStateFit, StateFit
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._estimator.checks import Check, warn_failed
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.duration import DurationEstimator, read_column
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window._estimator.inputs import count_rows
from sklearn_window._estimator.protocol import DistributionFit, Traits
from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.typing import Array, Rows, Table
from sklearn_window._helpers.warn import warn, warn_once
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._competing import checked_times
from sklearn_window.intervals._table import as_frame, read_table
from sklearn_window.multistate._reading import find_states, with_states
from sklearn_window.multistate._tables import by_stratum_index, state_table, transition_table
from sklearn_window.parametric import WindowSpline
from sklearn_window.parametric._members import FamilyByLabel, WithStates

# In simulations the occupancy was off by about a tenth of the proportion that outlasts the data.
_MANY_OUTLAST = 0.1


@documented
class WindowMultiState(FamilyByLabel, WithStates):
    """How long each state of a process lasts, how much of the time it takes, and where it leads.

    The table holds the rows of all states, with the column `state`. The next state is the column
    `cause` if there is one, and otherwise that of the row which follows. Each state has its own
    distribution of durations, which is the one that its family would give alone. The probability
    of each next state is a smooth function of the visit's length, so a move may be rare or absent.

    `report(fit).states` gives each state's mean, median, share of the time and rate of visits, and
    `report(fit).transitions` the probability of each move. The `predict` methods have an axis for
    the states, and the tools of `inference` describe one of them with `state=`.

    Parameters
    ----------
    family : estimator or mapping from state to estimator, default `WindowSpline()`
        Any continuous family. Its options hold here too. `strata`, `resolution`, `covariance` and
        `onset_trend`, which may be 0 or "any", are the same for all states, so in a mapping it is
        enough to give them once.
    {formula}

    Attributes
    ----------
    states_ : list
        In sorted order, or in that of a categorical column.
    distributions_ : dict
        The distribution of each state's durations, where all covariates are zero.
    transition_probabilities_ : DataFrame of from x to
        The probability of each move, likewise.
    shares_ : dict
        The counted proportion of the time in each state; with strata, an array of them.
    params_, standard_errors_ : Series
        Each state's, named `<state>:median`, `<state>:<covariate>` and so on. The log odds ratio of
        one move against another is named `<state>:to <next> vs <reference>:<covariate>`.
    covariance_ : DataFrame
        Theirs, across the states too.
    coef_ : ndarray of states x covariates
        The effects on each state's durations, as in the family's own `coef_`.
    log_likelihood_, aic_, bic_ : float
        They include the moves, so they cannot be compared with those of other estimators.
    counts_ : dict
        The rows fitted, by censoring kind.
    covariance_type_ : str
    checks_ : DataFrame
        The tests of the model's assumptions, across the states: `pvalue`, `failed` and `advice`.
    converged_ : bool
    n_iter_ : int

    See Also
    --------
    WindowAlternating : Two states, which also learns from the state in which each window opens.
    WindowCompetingRisks : One state, with a hazard for each way of leaving it.
    sklearn_window.plotting.TransitionsDisplay, sklearn_window.plotting.OccupancyDisplay
    sklearn_window.datasets.make_states : Simulates such a process.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> from sklearn_window.distributions import Weibull
    >>> laws = {"feed": Weibull(1.5, 2), "rest": Weibull(0.8, 4), "walk": Weibull(2, 1)}
    >>> moves = [[0, 0.3, 0.7], [0.2, 0, 0.8], [0.6, 0.4, 0]]
    >>> y = sw.datasets.make_states(laws, moves, length=20, random_state=0)
    >>> fit = sw.WindowMultiState().fit(y)
    >>> sw.report(fit).transitions.loc["feed"].round(1)
          estimate  lower  upper
    to
    rest       0.3    0.3    0.3
    walk       0.7    0.7    0.7
    """

    _label, _default = "state", WindowSpline
    _shared = "intervals", "covariance", "resolution", "onset_trend", "strata"
    _result: MultiStateFit

    def __init__(
        self,
        family: FamilyEstimator | Mapping[Hashable, FamilyEstimator] | None = None,
        *,
        formula: str | None = None,
    ) -> None:
        self.family = family
        self.formula = formula

    # Fitting.

    def _traits(self) -> Traits:
        traits = super()._traits()
        meaning = f"{traits.score_meaning} with their next states"
        return traits._replace(score_meaning=meaning, recall_errors=False)

    def _read_table(self, y: Table) -> Sample:
        frame = as_frame(y)
        sample = self._admitted(read_table(frame, allow_states=True, resolution=self._period()))
        if not self.__sklearn_is_fitted__():
            self.states_ = find_states(frame)
        return with_states(sample, frame, self.states_)

    def _weight_in_fit(self, sample: Sample) -> Array:
        """Rows that the likelihood leaves out are still counted, so they need their strata."""
        return sample.weight

    def _prepared(self, sample: Sample) -> tuple[Sample, SamplingModel]:
        family = self._family()
        if family.intervals != "all":
            raise ValueError(
                f"intervals={family.intervals!r} is given, but WindowMultiState needs every row of "
                "each window. Leave it out, or fit each state alone."
            )
        if self._sampling().onsets.trending:
            raise ValueError(
                f"onset_trend={family.onset_trend!r} is given, but the visits to all states cannot "
                "grow or fall together. Use onset_trend='any', or fit each state alone."
            )
        return super()._prepared(sample)

    def _model(self, reader: WindowEstimator, sampling: SamplingModel) -> MultiStateModel:
        members = [self._family_of(state)._model(reader, sampling) for state in self.states_]
        return MultiStateModel(members, list(map(str, self.states_)))

    def _fit(self, sample: Sample) -> Likelihood:
        likelihood = super()._fit(sample)
        strata = np.asarray(sample.X)[:, -1] if self._strata() else np.zeros(len(sample))
        counted = count_states(sample, len(self.states_), strata.astype(np.intp), self._period())
        self._result = replace(self._result, counted=counted)
        return likelihood

    def _review(self, sample: Sample) -> None:
        if reason := why_not_counted(sample):
            warn(
                f"The shares of time and the rates of visits are NaN, because {reason}. Counting "
                "needs every visit in the time that was watched. Unless the column 'cause' gives "
                "them, the moves into the missing visits are lost too, which biases the others."
            )
        if self._period() is None:
            return super()._review(sample)
        for code, state in enumerate(self.states_):
            with warnings_about(in_the_state(str(state))):
                rows = sample.take(np.asarray(sample.state == code))
                DurationEstimator._review(self._in_state(state), rows)

    def _move_by_rounding(self, sample: Sample, step: float) -> tuple[str, float]:
        moves = {}
        for code, state in enumerate(self.states_):
            rows = sample.take(np.asarray(sample.state == code))
            name, size = DurationEstimator._move_by_rounding(self._in_state(state), rows, step)
            moves[f"{name} of the state {state!r}"] = size
        return max(moves.items(), key=lambda move: move[1])

    # One state, for the tools that describe a distribution.

    def _code(self, state: Hashable, name: str = "state") -> int:
        check_is_fitted(self)
        if state not in self.states_:
            found = "No state is given" if state is None else f"{name}={state!r} was not fitted"
            raise ValueError(
                f"{found}, and WindowMultiState has a distribution for each. Use {name}= with one "
                f"of {self.states_}."
            )
        return self.states_.index(state)

    def _in_state(self, state: Hashable) -> Self:
        """A copy whose predictions describe this state, and whose causes are the next states."""
        state = vars(self).get("state") if state is None else state
        chosen, code = self._blank(), self._code(state)
        others = self.states_[:code] + self.states_[code + 1 :]
        chosen.__dict__.update(vars(self), state=self.states_[code], causes_=others)
        return chosen

    def _described(self) -> int:
        return self._code(vars(self).get("state"))

    def _distribution_fit(self) -> StateFit:
        code = self._described()
        return self._result.members[code]

    def _fitted_sampling(self) -> SamplingModel:
        return self._sampling()

    def _reported_fits(self) -> dict[str, DistributionFit]:
        return dict(zip(map(str, self.states_), self._result.members, strict=True))

    def _predicting_places(self) -> Any:
        return self._result.places[self._described()]

    def _profile(self, sample: Sample) -> ModelProfile:
        described = self._distribution_fit() if "state" in vars(self) else None
        return ModelProfile(self._likelihood(sample), self._result, described)

    def _next_code(self, cause: Hashable) -> int:
        if cause == self.states_[self._described()]:
            raise ValueError(f"cause={cause!r} is the state itself. Use the next state as cause.")
        return self._code(cause, "cause")

    def _incidence(self, cause: Hashable) -> MovedTo:
        """For averages and contrasts, which have only the delta method."""
        code, curves = self._next_code(cause), self._distribution_fit().curves
        if len(self.states_) > 2 and any(
            code not in curve.destinations or len(curve.destinations) == 1 for curve in curves
        ):
            warn(
                f"The move to {cause!r} was never seen, or was the only one seen"
                f"{' in some stratum' * bool(self._strata())}. This confidence interval takes "
                "that as known. Use incidence_band, whose limits allow for it."
            )
        return MovedTo(code)

    def _incidence_limits(
        self, X: Array | None, cause: Hashable, times: Array, confidence: float
    ) -> Array:
        code, column = self._next_code(cause), checked_times(read_column(times, "times"))
        self._warn_extrapolation(X, column)
        with np.errstate(all="ignore"):
            return self._distribution_fit().incidence_limits(X, column[:, 0], confidence)[:, code]

    def _simulate(self, sample: Sample, rng: np.random.Generator) -> Sample:
        """Whole windows; or for one state, a new length for each of its rows."""
        if "state" not in vars(self):
            return super()._simulate(sample, rng)
        return DurationEstimator._simulate(self, replace(sample, cause=None), rng)

    # What is reported.

    def _checks_of_estimates(self) -> list[Check]:
        return [check for check in self._stored_checks() if check.name != "memory"]

    def _warn_memory(self) -> None:
        """Only what follows the process from one visit to the next assumes that it has none."""
        warn_failed([check for check in self._stored_checks() if check.name == "memory"])

    def _ratio_name(self, part: str) -> str:
        is_move = any(part.startswith(f"{state}:to ") for state in self.states_)
        return "odds ratio" if is_move else super()._ratio_name(part)

    def _state_tables(self, confidence: float) -> tuple[pd.DataFrame, pd.DataFrame]:
        X = self._average_rows()
        arguments = self._result, self.states_, self._strata(), X, confidence
        with np.errstate(all="ignore"):
            return state_table(*arguments), transition_table(*arguments)

    @property
    def coef_(self) -> Array:
        """The effects on each state's durations, as states x covariates."""
        check_is_fitted(self)
        return np.array([member.durations.coef for member in self._result.members])

    @property
    def distribution_(self) -> Distribution:
        """Not defined for several states."""
        if "state" not in vars(self):
            raise AttributeError(
                "WindowMultiState has no distribution_. Use distributions_[state]."
            )
        return super().distribution_

    @property
    def distributions_(self) -> dict[Hashable, Distribution]:
        """The distribution of each state's durations, where all covariates are zero."""
        check_is_fitted(self)
        return {state: self._in_state(state).distribution_ for state in self.states_}

    @property
    def transition_probabilities_(self) -> pd.DataFrame:
        """The probability of each move, where all covariates are zero."""
        check_is_fitted(self)
        index = by_stratum_index(self._strata(), {"from": self.states_})
        return pd.DataFrame(
            np.vstack(list(self._result.transition_matrices(None))),
            index if self._strata() else index.levels[0],
            pd.Index(self.states_, name="to", tupleize_cols=False),
        )

    @property
    def shares_(self) -> dict[Hashable, Any]:
        """The counted proportion of the time in each state; with strata, an array of them."""
        check_is_fitted(self)
        assert self._result.counted is not None
        shares = self._result.counted.values[:, 0].T
        return dict(
            zip(
                self.states_,
                shares.copy() if self._strata() else shares[:, 0].tolist(),
                strict=True,
            )
        )

    # Predictions.

    def _by_state(
        self, method: Callable[..., Any], *arguments: Any, axis: int = -2, **options: Any
    ) -> Any:
        if "state" in vars(self):
            return method(self, *arguments, **options)
        check_is_fitted(self)
        with warn_once():
            each = [method(self._in_state(s), *arguments, **options) for s in self.states_]
        return tuple(np.stack(each, axis)) if isinstance(each[0], tuple) else np.stack(each, axis)

    def predict_distribution(self, X: Rows = None, *, state: Hashable = None) -> Distribution:
        """The distribution of the durations of `state`, for each row of `X`."""
        return DurationEstimator.predict_distribution(self._in_state(state), X)

    def predict(self, X: Rows = None) -> Array:
        """The mean duration of each state, as rows x states."""
        return np.asarray(self._by_state(DurationEstimator.predict, X, axis=-1))

    def predict_survival_function(self, X: Rows = None, times: ArrayLike | None = None) -> Array:
        """The probability that a visit lasts longer than `times`, as rows x states x times."""
        return np.asarray(self._by_state(DurationEstimator.predict_survival_function, X, times))

    def predict_quantile(self, X: Rows = None, q: ArrayLike = 0.5) -> Array:
        """The duration by which each proportion `q` has ended, as rows x states x proportions."""
        return np.asarray(self._by_state(DurationEstimator.predict_quantile, X, q))

    def predict_cumulative_hazard(
        self, X: Rows = None, times: ArrayLike | None = None, *, return_std: bool = False
    ) -> Any:
        """Minus the log survival as rows x states x times, and on request its standard error."""
        method = DurationEstimator.predict_cumulative_hazard
        return self._by_state(method, X, times, return_std=return_std)

    @warn_once()
    def predict_occupancy(
        self, X: Rows = None, times: ArrayLike | None = None, *, state: Hashable, age: float = 0
    ) -> Array:
        """The probability of being in each state at later times.

        It assumes that a visit does not depend on those before it, and warns if the check `memory`
        has failed.

        Parameters
        ----------
        X : DataFrame or array of rows x covariates, optional
            They stay as they are throughout.
        times : float or array
            From now. With `inf`, the long-run shares that the fitted visits and moves imply.
        state : label
            The present state.
        age : float, default 0
            How long the present visit has lasted already.

        Returns
        -------
        ndarray of rows x states x times
            The states are in the order of `states_`, and their probabilities add up to 1.
        """
        rows = self._read_rows(X)
        found = self._occupancy(rows, times, state, age)
        return found if rows is not None or X is None else found.repeat(count_rows(X), axis=0)

    def _warn_outlasting(self, X: Array | None, latest: float, present: int, age: float) -> None:
        """Warn if by the latest time many visits would be older than any that a spline saw."""
        for code, state in enumerate(self.states_):
            reached = age if code == present else 0.0
            for reach in self._reaches(X, str(state)):
                late = reach.most(
                    np.exp(reach.dist.logsf(reach.ages.last) - reach.dist.logsf(reached))
                )
                if reached + latest > reach.ages.last and late > _MANY_OUTLAST:
                    warn(
                        f"{min(late, 1):.0%} of the visits last beyond {reach.horizon}. Their "
                        "lengths are an extrapolation, and so is the occupancy from then on. Ask "
                        "for earlier times, or use longer windows."
                    )

    def _occupancy(self, X: Array | None, times: Any, state: Hashable, age: float) -> Array:
        code, fit = self._code(state), self._result
        at = checked_times(read_column(times, "times"))[:, 0]
        age, X = (
            check_number("age", age, closed="left"),
            fit.members[0].at_zero() if X is None else X,
        )
        if np.any(fit.members[code].distribution(X).logsf(age) == -np.inf):
            raise ValueError(
                f"No visit to {state!r} lasts as long as age={age:g}. Use a lower age."
            )
        self._warn_memory()
        self._warn_outlasting(X, at.max(initial=0), code, age)
        with np.errstate(all="ignore"):
            if X is None:
                return occupancy(fit, None, at, code, age)[None]
            patterns, place = np.unique(X, axis=0, return_inverse=True)
            found = [occupancy(fit, pattern[None], at, code, age) for pattern in patterns]
        return np.array(found)[place.ravel()]
