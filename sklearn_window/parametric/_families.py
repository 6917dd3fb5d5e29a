"""Maximum likelihood for the named families."""

from collections.abc import Sequence

from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window.distributions import (
    Exponential,
    Gamma,
    GeneralizedGamma,
    LogLogistic,
    LogNormal,
    Weibull,
)

StandardFamily = FamilyEstimator  # The base that the manual of format 1 gave for new families.


@documented
class WindowExponential(FamilyEstimator):
    """Exponential durations with mean `scale`: the hazard is constant.

    Parameters
    ----------
    {rows, covariance, resolution, alpha, onset_trend, formula, strata}

    Attributes
    ----------
    {scale, attributes}

    See Also
    --------
    WindowWeibull : Lets the hazard rise or fall.

    References
    ----------
    {windows}

    Examples
    --------
    The estimate is the time watched over the number of endings seen.

    >>> from sklearn_window import WindowExponential, intervals
    >>> y = intervals.from_durations([1.0, 2.0, 3.0, 6.0], ["nc", "lc", "rc", "dc"])
    >>> round(WindowExponential().fit(y).scale_, 3)
    6.0
    """

    _family = Exponential

    def __init__(
        self,
        *,
        intervals: str = "all",
        covariance: str = "auto",
        resolution: float | str | None = None,
        alpha: float = 0.0,
        onset_trend: float | str = 0.0,
        formula: str | None = None,
        strata: str | Sequence[str] | None = None,
    ) -> None:
        self.intervals = intervals
        self.covariance = covariance
        self.resolution = resolution
        self.alpha = alpha
        self.onset_trend = onset_trend
        self.formula = formula
        self.strata = strata


@documented
class WindowWeibull(FamilyEstimator):
    """Weibull durations, with survival `exp(-(t / scale) ** shape)`.

    The hazard rises for a shape above 1, and falls for one below.

    Parameters
    ----------
    {rows, covariance, resolution, shape_features, alpha, onset_trend, formula, strata}

    Attributes
    ----------
    {shape, scale, attributes}

    See Also
    --------
    WindowGeneralizedGamma : Holds this family, the gamma and the log-normal.
    WindowGPDTail : Models only the long durations.

    References
    ----------
    {windows}

    Examples
    --------
    >>> from sklearn_window import WindowWeibull, datasets, distributions
    >>> y = datasets.make_windows(distributions.Weibull(1.5, 4), n_windows=3000, random_state=0)
    >>> fit = WindowWeibull().fit(y)
    >>> round(fit.shape_, 1), round(fit.scale_, 1)
    (1.5, 4.0)
    """

    _family = Weibull


@documented
class WindowGamma(FamilyEstimator):
    """Gamma durations with mean `shape * scale`. The hazard levels off at `1 / scale`.

    Parameters
    ----------
    {rows, covariance, resolution, shape_features, alpha, onset_trend, formula, strata}

    Attributes
    ----------
    {shape, scale, attributes}

    See Also
    --------
    WindowLogNormal : For a heavier tail.
    WindowPhaseType : For stages of unequal length.

    References
    ----------
    {windows}

    Examples
    --------
    >>> from sklearn_window import WindowGamma, datasets, distributions
    >>> y = datasets.make_windows(distributions.Gamma(2, 1.5), n_windows=3000, random_state=0)
    >>> print(WindowGamma().fit(y).predict().round(1))
    [3.]
    """

    _family = Gamma


@documented
class WindowLogNormal(FamilyEstimator):
    """Log-normal durations with median `scale`; `shape` is the standard deviation of their log.

    Parameters
    ----------
    {rows, covariance, resolution, shape_features, alpha, onset_trend, formula, strata}

    Attributes
    ----------
    {shape, scale, attributes}

    See Also
    --------
    WindowLogLogistic : A similar body with a heavier tail.
    WindowMixture : For two or more kinds of interval.

    References
    ----------
    {windows}

    Examples
    --------
    A covariate that doubles the spread, and leaves the median alone:

    >>> import numpy as np
    >>> from sklearn_window import WindowLogNormal, distributions
    >>> X = np.repeat([[0], [1]], 3000, axis=0)
    >>> durations = distributions.LogNormal(0.5 * 2 ** X[:, 0]).rvs(random_state=0)
    >>> fit = WindowLogNormal(shape_features=[0]).fit(X, durations)
    >>> print(np.exp(fit.coef_).round(1), np.exp(fit.shape_coef_).round(1))
    [1.] [2.]
    """

    _family = LogNormal


@documented
class WindowLogLogistic(FamilyEstimator):
    """Log-logistic durations, with survival `1 / (1 + (t / scale) ** shape)` and median `scale`.

    The hazard rises and then falls, and the tail is a power. With a shape of 1 or less there is
    no mean. That is allowed if no row is running; lc and dc rows keep the shape above 1, and the
    fit warns when it comes near.

    Parameters
    ----------
    {rows, covariance, resolution, shape_features, alpha, onset_trend, formula, strata}

    Attributes
    ----------
    {shape, scale, attributes}

    See Also
    --------
    WindowLogNormal : A similar body, with all its moments.
    sklearn_window.distributions.LogLogistic : The distribution.

    References
    ----------
    Bennett, S. (1983). Log-logistic regression models for survival data. Applied Statistics 32.

    Examples
    --------
    >>> from sklearn_window import WindowLogLogistic, datasets, distributions
    >>> y = datasets.make_windows(distributions.LogLogistic(3, 2), n_windows=3000, random_state=0)
    >>> fit = WindowLogLogistic().fit(y)
    >>> round(fit.shape_), round(fit.scale_, 1)
    (3, 2.0)
    """

    _family = LogLogistic


@documented
class WindowGeneralizedGamma(FamilyEstimator):
    """Generalised gamma durations, in Prentice's form.

    `q = 1` is the Weibull family, `q = shape` the gamma and `q = 0` the log-normal, so the
    confidence limits of `q` tell which of them the data allow. R's flexsurv calls `scale`, `shape`
    and `q` `exp(mu)`, `sigma` and `Q`. Where `shape * q` is -1 or less there is no mean. That is
    allowed if no row is running; lc and dc rows keep the fit away, and it warns when it comes near.

    Three parameters need a few hundred endings. With too few, `q` may run away, and the fit warns.

    Parameters
    ----------
    {rows, covariance, resolution, shape_features, alpha, onset_trend, formula, strata}

    Attributes
    ----------
    q_ : float
        The second shape, which is the same for all rows.
    {shape, scale, attributes}

    See Also
    --------
    sklearn_window.distributions.GeneralizedGamma : The distribution.
    sklearn_window.inference.wald_test : Tests a value of `q`.

    References
    ----------
    Prentice, R. L. (1974). A log gamma model and its maximum likelihood estimation. Biometrika 61.

    Examples
    --------
    >>> from sklearn_window import WindowGeneralizedGamma, datasets, distributions
    >>> y = datasets.make_windows(distributions.Weibull(2, 3), n_windows=3000, random_state=0)
    >>> limits = WindowGeneralizedGamma().fit(y).summary().loc["q"]
    >>> print(limits.lower < 1 < limits.upper)
    True
    """

    _family = GeneralizedGamma

    @property
    def q_(self) -> float:
        """The second shape."""
        return float(self.params_["q"])
