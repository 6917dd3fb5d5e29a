"""A hazard for each cause by which an interval can end."""

from collections.abc import Hashable, Mapping

from sklearn_window._engine.families.competing import competing
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.model import Model
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window._estimator.model import by_stratum
from sklearn_window._estimator.protocol import Traits
from sklearn_window._helpers.typing import Table
from sklearn_window.competing._causes import WithCauses
from sklearn_window.parametric._members import FamilyByLabel

_MAX_CAUSES = 12


@documented
class WindowCompetingRisks(FamilyByLabel, WithCauses):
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

    _label = "cause"
    _shared = "intervals", "covariance", "resolution", "onset_trend", "alpha", "strata"

    def __init__(
        self,
        family: FamilyEstimator | Mapping[Hashable, FamilyEstimator] | None = None,
        *,
        formula: str | None = None,
    ) -> None:
        self.family = family
        self.formula = formula

    def _traits(self) -> Traits:
        traits = super()._traits()
        return traits._replace(score_meaning=f"{traits.score_meaning} with their causes")

    def _read_table(self, y: Table) -> Sample:
        return self._with_causes(super()._read_table(y), y)

    def _model(self, reader: WindowEstimator, sampling: SamplingModel) -> Model:
        causes = vars(reader)["causes_"]
        if not 2 <= len(causes) <= _MAX_CAUSES:
            raise ValueError(
                f"WindowCompetingRisks needs 2 to {_MAX_CAUSES} causes, but the column 'cause' has "
                f"{len(causes)}: {causes[:20]}. Pool rare causes, or with one cause fit the family "
                "alone."
            )
        members = [self._family_of(cause)._with_covariates(reader, sampling) for cause in causes]
        return by_stratum(competing(members, causes), reader)
