"""Maximum likelihood for whole-number lifetimes."""

from collections.abc import Sequence

from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window._estimator.protocol import Traits
from sklearn_window._helpers.typing import Table
from sklearn_window.distributions import NegativeBinomial, Poisson
from sklearn_window.intervals._refusals import refuse_fractions
from sklearn_window.intervals._table import read_table


class CountRegression(FamilyEstimator):
    def __init__(
        self,
        *,
        intervals: str = "all",
        covariance: str = "auto",
        alpha: float = 0.0,
        onset_trend: float | str = 0.0,
        formula: str | None = None,
    ) -> None:
        self.intervals = intervals
        self.covariance = covariance
        self.alpha = alpha
        self.onset_trend = onset_trend
        self.formula = formula

    def _traits(self) -> Traits:
        return super()._traits()._replace(recall_errors=False)

    def _other_family(self) -> str:
        return "Use a WindowMixture of count families."

    def _sampling(self) -> SamplingModel:
        if self.onset_trend not in (0, "any"):
            raise ValueError(
                f"onset_trend={self.onset_trend!r} describes calendar time, but this family counts "
                "steps. Use 0 or 'any', or a continuous family with resolution=1."
            )
        return super()._sampling()

    def _read_table(self, y: Table) -> Sample:
        sample = self._admitted(read_table(y, allow_zero=True))
        refuse_fractions(
            sample, 1.0, "This distribution is for whole numbers. Use a continuous family."
        )
        return sample


@documented
class WindowPoisson(CountRegression):
    """Poisson lifetimes from 0 up, with mean `scale`, such as the visits in a course of care.

    An nc row of `d` is a lifetime of exactly `d`, and an rc row one of more than `d`. An lc row
    has exactly `d` steps left, counted from 0, and a dc row `d` or more.

    Parameters
    ----------
    {rows, covariance, alpha, counted_onsets, formula}

    Attributes
    ----------
    {scale, attributes}

    See Also
    --------
    WindowNegativeBinomial : For counts that vary more.

    References
    ----------
    {residuals}

    Examples
    --------
    >>> from sklearn_window import WindowPoisson, distributions, intervals
    >>> left = distributions.Poisson(6).residual_rvs(2000, random_state=0)
    >>> round(WindowPoisson().fit(intervals.from_residuals(left)).scale_)
    6
    """

    _family = Poisson

    def _other_family(self) -> str:
        return "Use WindowNegativeBinomial, or a WindowMixture of count families."


@documented
class WindowNegativeBinomial(CountRegression):
    """Whole-number lifetimes with mean `scale` and variance `scale + scale**2 / shape`.

    An nc row of `d` is a lifetime of exactly `d`, and an rc row one of more than `d`. An lc row
    has exactly `d` steps left, counted from 0, and a dc row `d` or more. Counts that vary no more
    than Poisson counts have no finite `shape`, and raise `NoEstimateError`.

    Parameters
    ----------
    {rows, covariance, shape_features, alpha, counted_onsets, formula}

    Attributes
    ----------
    {shape, scale, attributes}

    See Also
    --------
    WindowPoisson : Its limit as the shape grows.

    References
    ----------
    {residuals}

    Examples
    --------
    >>> from sklearn_window import WindowNegativeBinomial, distributions
    >>> visits = distributions.NegativeBinomial(2, 6).rvs(2000, random_state=0)
    >>> fit = WindowNegativeBinomial().fit(visits)
    >>> round(fit.shape_), round(fit.scale_)
    (2, 6)
    """

    _family = NegativeBinomial

    def __init__(
        self,
        *,
        intervals: str = "all",
        covariance: str = "auto",
        shape_features: Sequence[str | int] | None = None,
        alpha: float = 0.0,
        onset_trend: float | str = 0.0,
        formula: str | None = None,
    ) -> None:
        super().__init__(
            intervals=intervals,
            covariance=covariance,
            alpha=alpha,
            onset_trend=onset_trend,
            formula=formula,
        )
        self.shape_features = shape_features
