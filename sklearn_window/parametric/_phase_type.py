"""Maximum likelihood for Coxian phase-type distributions."""

from collections.abc import Sequence

import pandas as pd

from sklearn_window._engine.families.layout import Effects
from sklearn_window._engine.families.phases import PhaseModel
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window._helpers.options import check_count
from sklearn_window._helpers.typing import Seed
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Coxian

_MAX_PHASES = 8
_MAX_STARTS = 1000


@documented
class WindowPhaseType(FamilyEstimator):
    """A Coxian distribution: a row of exponential phases, any of which may be the last.

    Phase i ends at the rate `rate_i` and leads on with the probability `onward_i`. The rates are
    kept in falling order, which makes the parameters unique. Covariates multiply every phase's
    length by `exp(X @ coef_)`.

    The likelihood has local maxima, so the search starts several times. Its best point often
    lies on a bound, with equal rates or an `onward` of 1. The distribution is then well fitted, but
    Wald limits for the single parameters are not valid: bootstrap a curve instead.

    Parameters
    ----------
    n_phases : int, default 2
        From 1, the exponential distribution, to 8.
    n_starts : int, default 6
        At most 1,000.
    random_state : int or Generator, default 0
        Seeds the starts after the first two.
    {rows, covariance, resolution, alpha, onset_trend, formula, strata}

    Attributes
    ----------
    scale_ : float
        The mean length of the first phase, where all covariates are zero.
    {attributes}

    See Also
    --------
    WindowMixture : Flexible too, with components that can be narrow.
    sklearn_window.distributions.Coxian : The distribution.

    References
    ----------
    Cox, D. R. (1955). A use of complex probabilities in the theory of stochastic processes.
    Proceedings of the Cambridge Philosophical Society 51.

    Examples
    --------
    >>> from sklearn_window import WindowPhaseType, datasets, distributions
    >>> truth = distributions.Coxian(rates=[2, 0.25], onward=[0.4])
    >>> y = datasets.make_windows(truth, n_windows=2000, random_state=0)
    >>> print(WindowPhaseType().fit(y).predict_survival_function(times=4).round(2))
    [[0.16]]
    >>> print(truth.sf(4).round(2))
    0.17
    """

    _family = Coxian

    def __init__(
        self,
        n_phases: int = 2,
        *,
        n_starts: int = 6,
        random_state: Seed = 0,
        intervals: str = "all",
        covariance: str = "auto",
        resolution: float | str | None = None,
        alpha: float = 0.0,
        onset_trend: float | str = 0.0,
        formula: str | None = None,
        strata: str | Sequence[str] | None = None,
    ) -> None:
        self.n_phases = n_phases
        self.n_starts = n_starts
        self.random_state = random_state
        self.intervals = intervals
        self.covariance = covariance
        self.resolution = resolution
        self.alpha = alpha
        self.onset_trend = onset_trend
        self.formula = formula
        self.strata = strata

    def _family_model(self, sampling: SamplingModel, effects: Effects) -> PhaseModel:
        n_phases = check_count("n_phases", self.n_phases, 1, _MAX_PHASES)
        n_starts = check_count("n_starts", self.n_starts, 1, _MAX_STARTS)
        return PhaseModel(Coxian, sampling, effects, n_phases, n_starts, self.random_state)

    def summary(self, confidence: float = 0.95) -> pd.DataFrame:
        """`estimate se lower upper` by parameter. Warns if the fit lies on a bound.

        Parameters
        ----------
        confidence : float, default 0.95

        Returns
        -------
        DataFrame
        """
        table = super().summary(confidence)
        if any(leaf.on_bound for leaf in self._result.leaves):
            warn(
                "The fit has equal rates or an onward probability of 0 or 1. These confidence "
                "intervals take that as known, so they are too narrow. Use inference.bootstrap."
            )
        return table
