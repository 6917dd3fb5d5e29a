"""Maximum likelihood for whole-number lifetimes."""

from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window._helpers.typing import Table
from sklearn_window.distributions import NegativeBinomial, Poisson
from sklearn_window.intervals._refusals import refuse_fractions
from sklearn_window.intervals._table import read_table, refuse_continued_residuals


class CountRegression(FamilyEstimator):
    def __init__(self, *, intervals: str = "all", covariance: str = "auto") -> None:
        self.intervals = intervals
        self.covariance = covariance

    def _read_table(self, y: Table) -> Sample:
        sample = read_table(y, allow_zero=True)
        refuse_continued_residuals(sample)
        refuse_fractions(sample, 1.0, "This law is for whole numbers. Use a continuous family.")
        return sample


class WindowPoisson(CountRegression):
    """Poisson lifetimes from 0 up, with mean `scale`, such as the visits in a course of care.

    An nc row of `d` is a lifetime of exactly `d`, and an rc row one of more than `d`. An lc row
    has exactly `d` steps left, counted from 0, and a dc row `d` or more. `intervals`,
    `covariance`, covariates and attributes are as in `WindowWeibull`.
    """

    _family = Poisson


class WindowNegativeBinomial(CountRegression):
    """Whole-number lifetimes with mean `scale` and variance `scale + scale**2 / shape`.

    Rows are read as in `WindowPoisson`. Counts that vary no more than Poisson counts have no
    finite `shape`, and raise `NoEstimateError`.
    """

    _family = NegativeBinomial
