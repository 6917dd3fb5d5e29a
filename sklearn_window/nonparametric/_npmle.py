"""Nonparametric maximum likelihood: for any table, and for length-biased totals."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import xlogy

from sklearn_window._engine.coarse import entering_at_bounds
from sklearn_window._engine.curve_fit import CurveFit
from sklearn_window._engine.hazards.product_limit import ProductLimit
from sklearn_window._engine.joint import warnings_about
from sklearn_window._engine.npmle.existence import tied_rows, warn_heavy_rows, warn_outside_bounds
from sklearn_window._engine.npmle.frames import as_lifetimes
from sklearn_window._engine.npmle.problem import MassProblem
from sklearn_window._engine.npmle.solver import maximize_masses
from sklearn_window._engine.sample import Sample
from sklearn_window._engine.strata.rows import by_stratum, in_stratum
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.protocol import Traits
from sklearn_window._helpers.typing import Array, Table
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._containers import column_names
from sklearn_window.intervals._refusals import checked_lifetimes, refuse, refuse_kinds
from sklearn_window.nonparametric._base import Nonparametric, require_an_end, step_from_curve
from sklearn_window.nonparametric._strata import CurvesByStratum

ZERO_RESIDUAL = (
    "A residual life of exactly zero makes the nonparametric likelihood unbounded. Give the limit "
    "of measurement in duration_upper."
)


@documented
class WindowNPMLE(CurvesByStratum):
    """The nonparametric maximum likelihood estimate, from rows of every kind.

    It is Kaplan-Meier when no row is running, and Cox-Vardi when all are running at a known age.
    Beyond the longest row the curves are NaN. The mean is still estimated if there are lc rows,
    because under stationarity the proportion of dc rows measures how much lies beyond; with nc and
    rc rows alone it is NaN. With residual lives alone prefer `DenbyVardi`, which corrects the bias
    at the origin.

    With truncation bounds it describes only the lengths that some row could have had. It raises
    `NoEstimateError` if the bounds do not tie short rows to long ones, and warns if they barely do.

    Parameters
    ----------
    {frames_seen, strata}

    Attributes
    ----------
    {curve, masses}

    See Also
    --------
    WindowKaplanMeier : Needs no stationarity, and has confidence intervals of its own.
    sklearn_window.inference.bootstrap : Confidence intervals for this one.

    References
    ----------
    {renewals}

    Examples
    --------
    Half of the windows show no event, yet the mean is found.

    >>> from sklearn_window import WindowNPMLE, datasets, distributions
    >>> y = datasets.make_windows(distributions.Gamma(2), n_windows=5000, length=1, random_state=0)
    >>> print(WindowNPMLE().fit(y).predict().round())
    [2.]
    """

    def __init__(
        self, *, resolution: float | str | None = None, strata: str | Sequence[str] | None = None
    ) -> None:
        self.resolution = resolution
        self.strata = strata

    def _traits(self) -> Traits:
        return super()._traits()._replace(truncation=True)

    def _fit_curve(self, sample: Sample) -> None:
        require_an_end(sample)
        given, period = sample, self._period()
        sample = entering_at_bounds(sample, period, ~sample.running)
        sample = as_lifetimes(sample, period) if period else sample
        instant = sample.ended & ~sample.banded & (sample.total == 0) & ~(sample.age < 0)
        refuse(sample, instant, "duration", sample.duration, ZERO_RESIDUAL)
        # A cut row of length zero is a factor of one, and has no place on the grid.
        informative = sample.ended | (sample.duration > np.fmin(sample.age, 0.0))
        rows = sample.take(informative | (sample.running & ~sample.ageless))
        if _all_running_rows_span(rows):
            warn(
                "Every running row spans its whole window (dc), so the likelihood keeps rising "
                "with the mean. The curve rests on the other rows; its mean is too low."
            )
            rows = rows.take(~rows.running)
        if limited := rows.truncation_upper is not None:
            rows = rows.take(tied_rows(rows))
        if rows.running.any() or rows.upper is not None or limited:
            self._keep_masses(found := maximize_masses(MassProblem(rows, period=period)), rows)
            if limited:
                warn_heavy_rows(found, rows)
            if rows.ageless.all() and rows.upper is None and not period:
                warn(
                    "From residual lives alone this estimate is biased at the origin, and its mean "
                    "is about half the truth. Use DenbyVardi."
                )
        else:
            curve = ProductLimit(checked_lifetimes(rows), rows.weight)
            left = np.where(curve.exhausted, 0.0, curve.at_risk - curve.events)
            value = xlogy(curve.events, curve.events / curve.at_risk) + xlogy(
                left, left / curve.at_risk
            )
            self.log_likelihood_, self.n_iter_ = float(value.sum()), 0
            self.optimality_gap_, self.converged_ = 0.0, True
            self._keep(CurveFit(step_from_curve(curve, rows.total.max(), rows)), rows)
        if period or limited:  # A row that says nothing, as a cut run of one frame, still counts.
            used = self._rows_used(given)
            self.counts_ = (given if used is None else given.take(used)).counts()

    def _review(self, sample: Sample) -> None:
        super()._review(sample)
        if not sample.has_bounds:
            return
        if not (strata := self._strata()):
            warn_outside_bounds(self._result.curve, sample)
            return
        for code, rows in by_stratum(np.asarray(sample.X)):
            with warnings_about(in_stratum(strata.labels[code])):
                warn_outside_bounds(self._of_stratum(code)._result.curve, sample.take(rows))

    def _rows_used(self, sample: Sample) -> Array | None:
        used = np.ones(len(sample), bool)
        for _, rows in [(0, slice(None))] if sample.X is None else by_stratum(sample.X):
            if _all_running_rows_span(sample.take(rows)):
                used[rows] = ~sample.running[rows]
        return None if used.all() else used


def _all_running_rows_span(rows: Sample) -> bool:
    spanning = rows.ageless & ~rows.ended
    return bool(spanning.any()) and np.array_equal(spanning, rows.running)


@documented
class CoxVardi(Nonparametric):
    """The distribution of all lengths, from a sample drawn in proportion to length.

    It takes running rows of known age, as `intervals.from_length_biased` builds them, censored or
    not, or a plain 1-D array of the sampled lengths.

    Parameters
    ----------
    weight : callable, optional
        The relative probability of being sampled, as a function of an array of lengths, such as
        `numpy.square`; by default the length itself. `score` stays that of length bias.
    resolution : float, optional
        The frame period, when lengths are counts of frames. The distribution is then that of the
        runs that are seen, and `score` is the probability of the frame counts.

    Attributes
    ----------
    {curve, masses}

    See Also
    --------
    DenbyVardi : For items whose age is not known.
    sklearn_window.intervals.from_length_biased : Builds the table.

    References
    ----------
    Cox, D. R. (1969). Some sampling problems in technology. In Johnson, N. L. and Smith, H., Jr.
    (eds), New Developments in Survey Sampling, 506-527. Wiley.

    Vardi, Y. (1982). Nonparametric estimation in the presence of length bias. Annals of
    Statistics 10, 616-620.

    {renewals}

    Examples
    --------
    Without censoring, the mean is the harmonic mean of the lengths sampled.

    >>> from sklearn_window import CoxVardi
    >>> print(CoxVardi().fit([2.0, 6.0]).predict())
    [3.]
    """

    def __init__(
        self, weight: Callable[[Array], Array] | None = None, *, resolution: float | None = None
    ) -> None:
        self.weight = weight
        self.resolution = resolution

    def _read_table(self, y: Table) -> Sample:
        sample = super()._read_table(y)
        return sample if column_names(y) else replace(sample, running=np.ones(len(sample), bool))

    def _simulate(self, sample: Sample, rng: np.random.Generator) -> Sample:
        if self.weight is not None:
            raise ValueError("kind='parametric' simulates length bias only. Use kind='block'.")
        return super()._simulate(sample, rng)

    def _bias(self, lengths: Array) -> Array:
        if self.weight is None:
            return lengths
        if not callable(self.weight):
            raise ValueError(f"weight={self.weight!r} is not a function. Give one of the length.")
        probabilities = np.broadcast_to(
            np.asarray(self.weight(lengths.copy()), float), lengths.shape
        )
        bad = ~((probabilities > 0) & (probabilities < np.inf))
        if bad.any():
            raise ValueError(
                f"weight({lengths[bad][0]:g}) is {probabilities[bad][0]:g}, but that length was "
                "sampled. The weight must be positive and finite."
            )
        return probabilities

    def _fit(self, sample: Sample) -> None:
        refuse_kinds(
            sample,
            ~sample.running | sample.ageless,
            "CoxVardi takes lc and dc rows of known age: build them with "
            "intervals.from_length_biased(age, duration), with age=0 if only totals are known. "
            "For other rows use WindowNPMLE.",
        )
        require_an_end(sample)
        period = self._period()
        problem = MassProblem(
            as_lifetimes(sample, period) if period else sample, self._bias, period
        )
        if sample.ended.all() and sample.upper is None:  # One step gives the closed form.
            found = problem.iterated(1)
        else:
            found = maximize_masses(problem)
        del problem
        self._keep_masses(found, sample)
