"""A hazard for each cause by which an interval can end."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.bands import incidence_limits
from sklearn_window._engine.families.competing import competing
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.model import Fitted, Model
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.duration import by_row, read_column
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window._estimator.model import ModelEstimator
from sklearn_window._estimator.protocol import Traits
from sklearn_window._helpers.typing import Array, Rows, Table
from sklearn_window.distributions._base import as_numbers
from sklearn_window.distributions._competing import CompetingRisks
from sklearn_window.intervals._containers import as_series
from sklearn_window.intervals._refusals import refuse
from sklearn_window.intervals._table import as_frame
from sklearn_window.intervals._values import warn_spellings
from sklearn_window.parametric._members import FamilyWrapper, checked_family

_MAX_CAUSES = 12
# These describe the rows and the covariance, and so hold for all causes.
_SHARED = "intervals", "covariance", "resolution", "onset_trend", "alpha"


@documented
class WindowCompetingRisks(FamilyWrapper, ModelEstimator):
    """A cause-specific hazard for each way in which an interval can end, fitted jointly.

    The table's column `cause` says how each interval ended. Fitting one cause and treating the
    others as censoring is wrong once there are running rows, because those were sampled according
    to their survival from all causes. An ending whose cause is missing counts as an ending by any
    cause, which assumes that whether a cause was recorded does not depend on the cause.

    Parameters
    ----------
    family : estimator or mapping from cause to estimator, default `WindowWeibull()`
        Any continuous family, or `WindowSpline`. Its options hold here too. Those that describe
        the rows, such as `resolution` and `onset_trend`, are the same for all causes, so in a
        mapping it is enough to give them once.
    {formula}

    Attributes
    ----------
    causes_ : list
        In sorted order.
    params_, standard_errors_ : Series
        Named `<cause>:shape`, `<cause>:scale`, `<cause>:<covariate>` and so on.
    covariance_ : DataFrame
    coef_ : ndarray of causes x covariates
        The effects on each cause's hazard, as in the family's own `coef_`.
    cause_probabilities_ : Series
        The probability that an interval ends by each cause, where all covariates are zero.
    distribution_ : Distribution
        Of the time to an ending by any cause, likewise.
    log_likelihood_, aic_, bic_ : float
        They include the causes, so they cannot be compared with those of other estimators.
    counts_ : dict
        The rows fitted, by censoring kind.
    covariance_type_ : str
    checks_ : DataFrame
        The tests of the model's assumptions: `pvalue`, `failed` and `advice`.
    converged_ : bool
    n_iter_ : int

    See Also
    --------
    sklearn_window.inference.incidence_band : A cumulative incidence with confidence intervals.
    sklearn_window.plotting.CumulativeIncidenceDisplay : Draws the incidences over the data.
    sklearn_window.intervals.next_state : Causes, from the state that followed each row.

    Examples
    --------
    With constant hazards, each scale is the time watched over the endings by that cause.

    >>> import pandas as pd
    >>> from sklearn_window import WindowCompetingRisks, WindowExponential
    >>> y = pd.DataFrame({
    ...     "duration": [1.1, 2.3, 0.6, 3.0, 1.4, 2.6, 0.7, 0.2, 2.1, 4.0],
    ...     "censoring": ["lc"] * 4 + ["nc"] * 5 + ["rc"],
    ...     "cause": ["home", "home", "death"] * 3 + [None],
    ... })
    >>> fit = WindowCompetingRisks(WindowExponential()).fit(y)
    >>> print(fit.params_.round(2).to_dict())
    {'death:scale': 6.0, 'home:scale': 3.0}
    >>> print(fit.cause_probabilities_.round(2).to_dict())
    {'death': 0.33, 'home': 0.67}
    """

    _result: FamilyFit

    def __init__(
        self,
        family: FamilyEstimator | Mapping[Hashable, FamilyEstimator] | None = None,
        *,
        formula: str | None = None,
    ) -> None:
        self.family = family
        self.formula = formula

    def _shared_options(self) -> dict[str, object]:
        given = self.family.values() if isinstance(self.family, Mapping) else [self.family]
        families, options = [checked_family(each, "family") for each in given], {}
        if not all(family._traits().recall_errors for family in families):
            raise ValueError(
                f"family={self.family!r} does not give a hazard in continuous time, in which two "
                "causes never strike at once. Use a continuous family; for counts of frames, give "
                "it resolution."
            )
        for name in _SHARED:
            default = getattr(FamilyEstimator(), name)
            values = {getattr(family, name) for family in families} - {default}
            if len(values) > 1:
                raise ValueError(
                    f"{name} is given as {sorted(values, key=str)}, but it holds for all causes. "
                    "Give it once."
                )
            options[name] = values.pop() if values else default
        return options

    def _family(self) -> FamilyEstimator:
        """A family that has the options which all causes share."""
        return checked_family(None, "family").set_params(**self._shared_options())

    def _family_of(self, cause: Hashable) -> FamilyEstimator:
        given = self.family
        if isinstance(given, Mapping):
            if cause not in given:
                raise ValueError(f"family lacks the cause {cause!r}. Give it {self.causes_}.")
            given = given[cause]
        return clone(checked_family(given, "family")).set_params(**self._shared_options())

    def _in_frames(self, period: float) -> dict[str, object]:
        options = self._family()._in_frames(period)
        return {
            "family": {c: clone(self._family_of(c)).set_params(**options) for c in self.causes_}
        }

    def _traits(self) -> Traits:
        traits = super()._traits()
        return traits._replace(score_meaning=f"{traits.score_meaning} with their causes")

    def _read_table(self, y: Table) -> Sample:
        sample, frame = super()._read_table(y), as_frame(y)
        if "cause" not in frame:
            raise ValueError(
                "WindowCompetingRisks needs the column 'cause', which says how each interval "
                "ended. Add it, as in y.assign(cause=intervals.next_state(y)), and leave it "
                "missing in the rows that were cut."
            )
        causes = as_series(frame["cause"], "cause").astype(object)
        known, values = causes.notna().to_numpy(), causes.to_numpy()
        remedy = (
            "This row was cut before it ended, so it has no cause. Leave the cause missing, as in "
            "y.cause.where(y.censoring.isin(['nc', 'lc'])), or correct the row's censoring."
        )
        refuse(sample, known & ~sample.ended, "cause", values, remedy)
        codes, found = pd.factorize(values)
        labels = [int(c) if isinstance(c, float) and c.is_integer() else c for c in found.tolist()]
        if not self.__sklearn_is_fitted__():
            warn_spellings(pd.Index(labels), "cause")
            self.causes_ = sorted(labels, key=lambda c: (isinstance(c, str), c))
        place = pd.Index(self.causes_, dtype=object).get_indexer(pd.Index(labels, dtype=object))
        codes = np.append(place, -1)[codes]
        refuse(sample, known & (codes < 0), "cause", values, f"Use one of {self.causes_}.")
        return replace(sample, cause=codes)

    def _model(self, reader: WindowEstimator, sampling: SamplingModel) -> Model:
        if not 2 <= len(self.causes_) <= _MAX_CAUSES:
            raise ValueError(
                f"WindowCompetingRisks needs 2 to {_MAX_CAUSES} causes, but the column 'cause' has "
                f"{len(self.causes_)}: {self.causes_[:20]}. Pool rare causes, or with one cause "
                "fit the family alone."
            )
        members = [self._family_of(c)._with_covariates(reader, sampling) for c in self.causes_]
        return competing(members, self.causes_)

    def _keep(self, fitted: Fitted) -> None:
        names, estimates = self._feature_names(), fitted.result.estimates
        places = [estimates.names.index(f"{c}:{name}") for c in self.causes_ for name in names]
        self.coef_ = estimates.values[places].reshape(len(self.causes_), -1)
        super()._keep(fitted)

    def _risks(self, X: Array | None) -> CompetingRisks:
        dist = self._distribution_fit().distribution(X)
        assert isinstance(dist, CompetingRisks)
        return dist

    def _incidence_limits(
        self, X: Array | None, cause: Hashable, times: Array, confidence: float
    ) -> Array:
        check_is_fitted(self)
        if cause not in self.causes_:
            raise ValueError(f"cause={cause!r} was not fitted. Use one of {self.causes_}.")
        self._warn_incidence(X, _times(times))
        with np.errstate(all="ignore"):
            code = self.causes_.index(cause)
            return incidence_limits(self._result, X, code, _times(times)[:, 0], confidence)

    def _ratio_name(self, part: str) -> str:
        cause = next((c for c in self.causes_ if f"{part}:".startswith(f"{c}:")), self.causes_[0])
        return self._family_of(cause)._ratio_name(part[len(str(cause)) + 1 :])

    def _report_tables(self, confidence: float) -> dict[str, pd.DataFrame]:
        ever, means = np.array([np.inf]), self._data_["means"]
        X = None if means is None else means[None]
        rows = [self._incidence_limits(X, c, ever, confidence).ravel() for c in self.causes_]
        table = pd.DataFrame(rows, self.cause_probabilities_.index, ["estimate", "lower", "upper"])
        where = " at the rows' average covariates" * bool(self.n_features_in_)
        return {f"Probability of each cause{where}": table}

    @property
    def cause_probabilities_(self) -> pd.Series:
        """The probability of ending by each cause, where all covariates are zero."""
        dist = self._risks(None)
        values = [float(dist._incidence(j, np.array(np.inf))) for j in range(len(self.causes_))]
        return pd.Series(values, pd.Index(self.causes_, name="cause"), name="probability")

    def predict_cumulative_incidence(self, X: Rows = None, times: ArrayLike | None = None) -> Array:
        """The probability of having ended by each cause at each of `times`.

        Parameters
        ----------
        X : DataFrame or array of rows x covariates, optional
        times : float or array

        Returns
        -------
        ndarray of rows x causes x times
            The causes are in the order of `causes_`. With the survival, they add up to 1.
        """
        dist, column = self._risks(self._read_rows(X)), _times(times)
        return np.stack(
            [by_row(X, dist._incidence(j, column)) for j in range(len(self.causes_))], 1
        )


def _times(times: ArrayLike | None) -> Array:
    column = as_numbers(read_column(times, "times"))
    if not np.all(column >= 0):
        raise ValueError(f"times holds {column[~(column >= 0)][0]:g}. Use times of 0 or more.")
    return column
