"""The distribution of lifetimes from residual lives alone."""

from dataclasses import replace

import numpy as np

from sklearn_window._engine.coarse import as_bands
from sklearn_window._engine.curve_fit import CurveFit
from sklearn_window._engine.npmle.problem import MassProblem
from sklearn_window._engine.npmle.residuals import CORRECTIONS, Origin, maximize_residuals
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.docs import documented
from sklearn_window._helpers.options import check_choice, check_count, check_number
from sklearn_window._helpers.typing import Table
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._containers import column_names
from sklearn_window.intervals._refusals import refuse, refuse_kinds
from sklearn_window.nonparametric._base import Nonparametric, require_an_end, step_from_masses
from sklearn_window.nonparametric._npmle import ZERO_RESIDUAL

_MAX_ITER = 1_000_000


@documented
class DenbyVardi(Nonparametric):
    """The distribution of lifetimes from the residual lives, or current ages, of intercepted items.

    It takes lc and dc rows of unknown age, exact or interval-censored, as
    `intervals.from_residuals` builds them, or a plain 1-D array of residual lives.

    Parameters
    ----------
    correction : {"auto", "flatten", "sloped", "histogram", "none"} or None, default "auto"
        What replaces the spike in the residual density at zero. Without a correction the mean is
        about half the truth. "flatten" caps the density at its value at the `alpha` quantile
        (Denby and Vardi), which leaves no lifetime below that. "sloped" lets the cap rise towards
        zero, so that a proportion `alpha / 2` is (Momma). "histogram" draws a line to the quantile
        from the peak of a histogram (Momma), and "auto" from a local log-linear fit at zero.
    alpha : float, default 0.1
        The proportion of the residual distribution that the correction reshapes.
    max_iter : int, optional
        Stop Denby and Vardi's iteration after this many steps, at most a million. By default its
        exact limit is computed.
    bin_width : float, optional
        Of the histogram, in the table's unit; by default Freedman and Diaconis's. Narrow bars
        are noisy, so the tallest is too tall; wide ones flatten the peak.
    resolution : float, optional
        The frame period, when durations are counts of frames. A count of k is then a residual life
        between k - 1 and k periods, and the distribution is that of the underlying lifetimes.

    Attributes
    ----------
    bias_check_ : dict
        Momma's check for downward bias: the `uncorrected_mean`, the `histogram_mean`, which is one
        over the histogram's peak, and a one-sided `pvalue` that the first is no lower than the
        count in the tallest bar allows. Without a correction, a value below 0.05 gives a warning.
    {curve, masses}

    See Also
    --------
    CoxVardi : For items whose age is known too.
    WindowWeibull : A family needs no correction.

    References
    ----------
    Denby, L. and Vardi, Y. (1986). The survival curve with decreasing density. Technometrics 28,
    359-367.

    {residuals}

    Examples
    --------
    >>> from sklearn_window import DenbyVardi, datasets, distributions
    >>> y = datasets.make_intercepted(distributions.Gamma(4, 12.5), 5000, random_state=0)
    >>> print(DenbyVardi().fit(y).predict().round(-1))
    [50.]
    """

    _describes_counts = False

    def __init__(
        self,
        correction: str | None = "auto",
        alpha: float = 0.1,
        max_iter: int | None = None,
        *,
        bin_width: float | None = None,
        resolution: float | None = None,
    ) -> None:
        self.correction = correction
        self.alpha = alpha
        self.max_iter = max_iter
        self.bin_width = bin_width
        self.resolution = resolution

    def _read_table(self, y: Table) -> Sample:
        sample = super()._read_table(y)
        if column_names(y):
            return sample
        return replace(sample, running=np.ones(len(sample), bool), age=np.full(len(sample), np.nan))

    def _fit(self, sample: Sample) -> None:
        correction = "none" if self.correction is None else self.correction
        check_choice("correction", correction, CORRECTIONS)
        alpha = check_number("alpha", self.alpha, 0, 1)
        width = None if self.bin_width is None else check_number("bin_width", self.bin_width)
        refuse_kinds(
            sample,
            ~sample.ageless,
            "DenbyVardi takes lc and dc rows of unknown age: build them with "
            "intervals.from_residuals. For other rows use WindowNPMLE.",
        )
        require_an_end(sample)
        if period := self._period():
            sample = as_bands(sample, period)
        instant = sample.ended & ~sample.banded & (sample.duration == 0)
        refuse(sample, instant, "duration", sample.duration, ZERO_RESIDUAL)
        if self.max_iter is None:
            found = maximize_residuals(sample)
        else:
            steps = check_count("max_iter", self.max_iter, 1, _MAX_ITER)
            found = MassProblem(sample).iterated(steps)
        self._keep_masses(found, sample, maximum=self.max_iter is None)
        origin = Origin(found, sample, width)
        self.bias_check_ = origin.check()
        if correction != "none":
            dist = step_from_masses(*origin.corrected(correction, alpha), sample)
            self._keep(CurveFit(dist), sample)

    def _review(self, sample: Sample) -> None:
        check = self.bias_check_
        if self.correction in (None, "none") and check["pvalue"] < 0.05:
            warn(
                f"The uncorrected mean, {check['uncorrected_mean']:.4g}, is biased downward: the "
                f"histogram of the residual lives gives {check['histogram_mean']:.4g}. Use "
                "correction='auto'."
            )
