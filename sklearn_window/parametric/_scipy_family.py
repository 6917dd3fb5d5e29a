"""Maximum likelihood for any positive SciPy distribution."""

import re
from collections.abc import Sequence

from scipy.stats import rv_continuous

from sklearn_window._engine.families.layout import Effects
from sklearn_window._engine.families.model import FamilyModel
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.model import Diagnosis
from sklearn_window._engine.newton import Maximum
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions._scipy import require_scipy_family
from sklearn_window.distributions._scipy_family import SciPyFamily


class _SciPyModel(FamilyModel):
    family: SciPyFamily

    def diagnose_family(self, objective: Objective, maximum: Maximum) -> Diagnosis:
        diagnosis = super().diagnose_family(objective, maximum)
        shapes = list(self.shapes(maximum.point[objective.layout.shapes]))
        if diagnosis.has_covariance and (what := self.family.irregularity(shapes)):
            warn(
                f"scipy.stats.{self.family.law.name} has {what}, so its likelihood is not regular "
                "and its confidence intervals can be far too narrow. Use a smooth family without "
                "an end point, or WindowSpline."
            )
        return diagnosis


@documented
class WindowFamily(FamilyEstimator):
    """Durations from any positive family of `scipy.stats`.

    All its shapes and its scale are fitted, and `loc` is 0. `params_` names the shapes as SciPy
    does, so `law(**fit.params_)` is the fitted distribution when there are no covariates. The mean
    and the residual distribution are integrated from the density, which costs some tens of Weibull
    fits.

    A family may tend to a simpler one as a shape grows, as Lomax's tends to the exponential. If
    the data ask for that limit, the fit warns. So does one with an estimated end point or a kink,
    for which the usual standard errors do not hold.

    Parameters
    ----------
    law : scipy.stats.rv_continuous
        The family itself, such as `scipy.stats.invgauss`, or a subclass of your own.
    {rows, covariance, resolution}
    shape_features : list of names or positions, optional
        Covariates that act on the first shape too: on its logarithm if it must be positive, and
        else on the shape itself. Their effects are reported as `shape:<name>`.
    {alpha, onset_trend, formula, strata}

    Attributes
    ----------
    shape_ : float
        The first shape, where all covariates are zero.
    shape_coef_ : ndarray
        The effect of each of `shape_features`, in the order of `X`.
    {scale, attributes}

    See Also
    --------
    sklearn_window.distributions.SciPyLaw : The fitted distribution.

    References
    ----------
    {windows}

    Examples
    --------
    >>> from scipy import stats
    >>> from sklearn_window import WindowFamily, datasets, distributions
    >>> truth = distributions.Gamma(3, 2 / 3)
    >>> y = datasets.make_windows(truth, n_windows=1000, random_state=0)
    >>> fit = WindowFamily(stats.nakagami).fit(y)
    >>> print(list(fit.params_.index), fit.predict().round(1))
    ['nu', 'scale'] [2.]
    """

    def __init__(
        self,
        law: rv_continuous,
        *,
        intervals: str = "all",
        covariance: str = "auto",
        resolution: float | str | None = None,
        shape_features: Sequence[str | int] | None = None,
        alpha: float = 0.0,
        onset_trend: float | str = 0.0,
        formula: str | None = None,
        strata: str | Sequence[str] | None = None,
    ) -> None:
        self.law = law
        self.intervals = intervals
        self.covariance = covariance
        self.resolution = resolution
        self.shape_features = shape_features
        self.alpha = alpha
        self.onset_trend = onset_trend
        self.formula = formula
        self.strata = strata

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        name = f"scipy.stats.{getattr(self.law, 'name', '')}"
        return re.sub(r"<scipy\.stats\S*_gen object at \w+>", name, super().__repr__(N_CHAR_MAX))

    def _family_model(self, sampling: SamplingModel, effects: Effects) -> FamilyModel:
        return _SciPyModel(SciPyFamily.of(require_scipy_family(self.law)), sampling, effects)

    @property
    def shape_(self) -> float:
        """The first shape, where all covariates are zero."""
        self._one_distribution("shape_")
        if not self._distribution_fit().n_core > 1:
            raise AttributeError(f"scipy.stats.{self.law.name} has no shape.")
        return float(self.params_.iloc[0])
