"""A generalised Pareto tail on a Kaplan-Meier body."""

from dataclasses import replace

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.families.likelihood import row_log_likelihoods
from sklearn_window._engine.families.regression import Regression
from sklearn_window._engine.hazards.body import body_risk, body_variance, fit_body
from sklearn_window._engine.hazards.product_limit import scoring_joints
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample, weighted_quantile
from sklearn_window._estimator.scale import ScaleRegression, judge_maximum
from sklearn_window._helpers.doubts import doubt
from sklearn_window._helpers.options import check_choice, check_number
from sklearn_window._helpers.rounding import count_steps, slack_of
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import GeneralizedPareto, Step
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import checked_lifetimes, refuse

_MIN_EXCEEDANCES = 5
# With fewer ended excesses per parameter, the likelihood often has a second peak at shape -1.
_FEW = 25
_NEAR_BOUND = 1e-5


def _below_ties(sample: Sample, share: float) -> float:
    """The highest length that enough ended rows exceed, for a quantile that nothing exceeds."""
    lengths, ended = sample.total, np.sort(sample.total[sample.ended])
    enough = ended[-_MIN_EXCEEDANCES] if len(ended) >= _MIN_EXCEEDANCES else 0.0
    lower = lengths[lengths + sample.slack < enough]
    if not len(lower):
        return float(lengths.max())
    doubt(
        f"threshold_quantile={share:g} falls on the longest length, {lengths.max():g}, which many "
        f"rows share, so the threshold is {lower.max():g} instead. Choose one with threshold=."
    )
    return float(lower.max())


class WindowGPDTail(ScaleRegression):
    """A whole law whose excesses over a threshold are generalised Pareto.

    Up to the threshold it is the Kaplan-Meier estimate from all rows of known age (nc and rc,
    as a rule), whichever rows the tail uses. Covariates act twice: above the threshold they
    multiply the scale by `exp(X @ coef_)`, and below it the hazard by `exp(X @ body_coef_)`.

    `summary()` has a row for `tail_probability` and, with covariates, rows `body:<name>`.

    Parameters
    ----------
    threshold : float, optional
        Rows strictly longer than this form the tail. Five are needed, or one that ends if
        `shape` is given.
    threshold_quantile : float, default 0.9
        Without `threshold`, this quantile of the observed lengths is used. If ties put it on the
        longest length, a lower one is taken, with a warning.
    shape : float, optional
        Fix the shape in [-1, 1); 0 is an exponential tail. It is then not among `params_`.
    intervals : {"all", "first", "first_exceedance"}, default "all"
        Which rows of each window the tail is fitted to.
    covariance, resolution
        As in `WindowWeibull`. With `resolution`, the threshold must be a whole number of frames.

    Attributes
    ----------
    threshold_ : float
    tail_probability_ : float
        The chance of exceeding the threshold, where all covariates are zero.
    n_exceedances_ : int
    body_coef_ : ndarray
    coef_, log_likelihood_, aic_, bic_, counts_, covariance_type_, converged_
        As in `WindowWeibull`, for the excesses. So `aic_` cannot compare thresholds; `score` can.
    """

    _family = GeneralizedPareto
    _selections = ("all", "first", "first_exceedance")

    def __init__(
        self,
        threshold: float | None = None,
        threshold_quantile: float = 0.9,
        shape: float | None = None,
        *,
        intervals: str = "all",
        covariance: str = "auto",
        resolution: float | None = None,
    ) -> None:
        self.threshold = threshold
        self.threshold_quantile = threshold_quantile
        self.shape = shape
        self.intervals = intervals
        self.covariance = covariance
        self.resolution = resolution

    def _fit(self, sample: Sample) -> None:
        if self.shape is None:
            self._require_variety(sample)
        self.threshold_ = self._choose_threshold(sample)
        super()._fit(sample)
        self.n_exceedances_ = sum(self.counts_.values())
        self._fit_body(sample)

    def _choose_threshold(self, sample: Sample) -> float:
        period = self._period()
        if self.threshold is None:
            share = check_number("threshold_quantile", self.threshold_quantile, 0, 1, closed="left")
            found = weighted_quantile(sample.total, sample.weight, share, interpolate=not period)
            threshold = float(found)
            return threshold if sample.exceeds(threshold).any() else _below_ties(sample, share)
        threshold = check_number("threshold", self.threshold, closed="left")
        if period and count_steps(np.array(threshold), period, slack_of(threshold))[1]:
            raise ValueError(
                f"threshold={threshold:g} falls inside a frame. Use a multiple of "
                f"resolution={period:g}."
            )
        return threshold

    def _select(self, sample: Sample) -> Sample:
        """The excesses as rows of their own. A known age becomes a delayed entry."""
        check_choice("intervals", self.intervals, self._selections)
        threshold = self.threshold_
        if self.intervals == "first":
            sample = sample.first_in_window()
        tail = sample.take(sample.exceeds(threshold))
        if self.intervals == "first_exceedance":
            tail = tail.first_in_window()
        count = max(len(tail), tail.weight.sum())
        needed = _MIN_EXCEEDANCES if self.shape is None else 1
        if count < needed or not tail.ended.any():
            raise NoEstimateError(
                f"There is no finite estimate from too few exceedances: {len(tail)} of "
                f"{len(sample)} sample(s) exceed the threshold {threshold:g}, and "
                f"{tail.ended.sum()} of those end in view. Lower the threshold."
            )
        below = np.maximum(threshold - np.fmax(tail.age, 0.0), 0.0)
        return replace(
            tail,
            duration=np.maximum(tail.duration - below, 0.0),
            upper=None if tail.upper is None else tail.upper - below,
            age=np.where(tail.age - threshold <= tail.slack, 0.0, tail.age - threshold),
            running=tail.ageless,
        )

    def _problem(self, sample: Sample) -> Regression:
        regression = super()._problem(sample)
        if self.shape is not None:
            shape = GeneralizedPareto._check_shape(self.shape)
            fixed = np.arctanh(max(shape, np.tanh(regression.lower[1])))
            regression.lower[1] = regression.upper[1] = fixed
        return regression

    def _search(self, regression: Regression) -> Maximum:
        found, sample = regression.maximize(regression.start()), regression.sample
        if self.shape is None and sample.weight @ sample.ended < _FEW * len(found.point):
            for shape in (-0.97, 0.8):
                start = regression.start()
                start[1] = np.arctanh(shape)
                other = regression.maximize(start)
                found = other if other.value > found.value + 1e-9 else found
        if abs(np.tanh(found.point[1])) > 1 - _NEAR_BOUND:
            found.point[1] = regression.lower[1] if found.point[1] < 0 else regression.upper[1]
            found.free[1] = False
        return found

    def _judge(self, regression: Regression, found: Maximum) -> None:
        shape = np.tanh(found.point[1])
        on_bound = abs(shape) > 1 - _NEAR_BOUND
        if not on_bound or found.status == "unbounded":
            judge_maximum(found, self._internal_names())
        if on_bound and (self.shape is None or shape < 0):
            self._state["no_errors"] = True
            doubt(
                f"The tail's shape lies on the bound {np.sign(shape):.0f} of [-1, 1), so standard "
                "errors do not apply"
                + (". " if shape < 0 else " and the mean is not to be trusted. ")
                + "Try another threshold."
            )
        elif shape < -0.5:
            doubt(
                f"The tail's shape is {shape:.2f}. Below -0.5 Wald limits are not valid; use "
                "inference.profile_interval as a guide, or another threshold."
            )

    def _describe(self, core: Array) -> tuple[list[str], list[str], Array, Array]:
        if self.shape is not None:
            return ["scale"], ["log"], core[:1], np.array([[1.0, 0.0]])
        slope = np.array([[0.0, np.cosh(core[1]) ** -2], [1.0, 0.0]])
        return (
            ["shape", "scale"],
            ["pareto", "log"],
            np.append(self._state["shapes"], core[0]),
            slope,
        )

    def _shapes_at(self, core: Array) -> Array:
        if self.shape is not None:
            return np.array([float(self.shape)])
        return np.array([-1.0 if np.tanh(core[1]) < _NEAR_BOUND - 1 else np.tanh(core[1])])

    def _keep(
        self, regression: Regression, found: Maximum, sample: Sample, covariance: Array
    ) -> None:
        if self._shapes_at(found.point)[0] == -1:
            # The search stops just short of -1. Take the last step, keeping every row possible.
            eta = found.point[0] + regression.design.Z @ found.point[2:]
            reach = np.log(np.maximum(sample.total, np.finfo(float).tiny)) - eta
            margin = np.where(sample.measured, 0.0, 1e-9)
            if self._period() is None:
                shortfall = max((reach + margin).max(), 0.0)
                found.point[0] += shortfall
                eta += shortfall
            law = GeneralizedPareto(-1.0, np.exp(eta))
            found.value = float(sample.weight @ row_log_likelihoods(law, sample, self._period()))
        super()._keep(regression, found, sample, covariance)

    def _vague_parameters(self) -> list[str]:
        return [name for name in super()._vague_parameters() if name != "shape"]

    def _body_rows(self, sample: Sample) -> Sample:
        """The rows of known age, censored at the threshold."""
        threshold, period = self.threshold_, self._period()
        exceeds, slack = sample.exceeds(threshold), sample.slack
        remedy = "Bands must lie above the threshold. For others use WindowNPMLE."
        refuse(sample, sample.banded & ~exceeds, "duration_upper", sample.upper, remedy)
        watched = sample.age < threshold - slack
        if threshold > 0 and not (exceeds & watched).any():
            raise NoEstimateError(
                f"The chance of exceeding {threshold:g} cannot be estimated: no nc or rc row was "
                "seen to pass it. Lower the threshold; for residual lives alone use DenbyVardi."
            )
        reached = sample.total >= threshold - slack
        duration = np.where(reached, threshold - sample.age, sample.duration)
        if period:  # A cut run of k frames is only known to outlast k - 1.
            duration = np.where(sample.ended | exceeds, duration, duration - period)
        censored = replace(sample, duration=duration, ended=sample.ended & ~exceeds, upper=None)
        return censored.take(watched)

    def _fit_body(self, sample: Sample) -> None:
        threshold, period = self.threshold_, self._period()
        joints = scoring_joints(sample, ~sample.ageless)
        rows = self._body_rows(sample.without_places())
        names = self._feature_names()
        body, found = fit_body(rows, checked_lifetimes(rows), threshold, self.covariance, names)
        if body["log_survival"][-1] == -np.inf:
            raise NoEstimateError(
                "The chance of exceeding the threshold cannot be estimated: at the age "
                f"{body['knots'][np.argmin(body['log_survival'])]:g} every row at risk ended, "
                "before others entered. Use a parametric family."
            )
        if found is not None and found.status != "converged":
            self.converged_ = False
            doubt(
                f"Below the threshold, the effect of {found.culprits(['', *names])} has no finite "
                "estimate, so predicted chances of exceeding it are not to be trusted."
            )
        if period and threshold > 0:
            # Frames see the survival averaged over a frame; take the tail's first frame out.
            excess = self._family_law(None if sample.X is None else self._state["center"][None])
            average = np.ravel(excess.mean() * -np.expm1(excess.residual_logsf(period)))[0] / period
            levels = body["log_survival"]
            levels[-1] = min(levels[-1] - np.log(average), levels[-2])
        self._state.update(body=body, joints=joints)
        self.body_coef_ = body["coef"]

    def _law(self, X: Array | None) -> Step:
        body = self._state["body"]
        return Step(
            body["knots"],
            body["log_survival"],
            joints=self._state["joints"],
            tail=self._family_law(X),
            power=body_risk(body, X),
        )

    def _hazard_variance(self, X: Array | None, times: Array) -> Array:
        body, excess = self._state["body"], np.maximum(times - self.threshold_, 0.0)
        above = super()._hazard_variance(X, excess)
        return body_variance(body, X, self._law(None)._piece(times)) + above

    @property
    def tail_probability_(self) -> float:
        """The chance of exceeding the threshold, where all covariates are zero."""
        check_is_fitted(self)
        body = self._state["body"]
        return float(np.exp(body["log_survival"][-1] * body_risk(body, None)))

    def _tail_logit(self) -> tuple[float, float]:
        """The logit of `tail_probability_` and its variance."""
        body = self._state["body"]
        log_share = body["log_survival"][-1] * body_risk(body, None)
        if log_share == 0:
            return np.inf, 0.0
        with np.errstate(over="ignore", divide="ignore"):
            rest = -np.expm1(log_share)
            variance = body_variance(body, None, np.array([[-1]]))[0, 0] / rest / rest
        return float(log_share - np.log(rest)), float(variance)

    def _summary_rows(self) -> tuple[list[str], list[str], Array, Array]:
        names, links, estimate, variance = super()._summary_rows()
        body, (logit, logit_variance) = self._state["body"], self._tail_logit()
        return (
            [*names, "tail_probability", *(f"body:{name}" for name in self._feature_names())],
            [*links, "logit", *["identity"] * len(body["coef"])],
            np.concatenate([estimate, [logit], body["coef"]]),
            np.concatenate([variance, [logit_variance], body["covariance"].diagonal()]),
        )
