"""The base of the estimators that fit a family whose scale depends on covariates."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.covariance import choose_covariance, covariance_of, score_variance
from sklearn_window._engine.families.curves import FamilyCurves
from sklearn_window._engine.families.regression import Regression
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.wald import WaldSummary
from sklearn_window._helpers.doubts import doubt
from sklearn_window._helpers.options import check_choice, check_number
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._family import Family, ShapedFamily
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import refuse, refuse_bands, refuse_fractions

# A standard error this large on the log scale puts the 95% limits a factor 100,000 apart.
_VAGUE = 3.0


class ScaleRegression(WaldSummary, DurationEstimator):
    """Fitting runs `_select`, `_problem`, `_search`, `_judge` and `_keep`, in that order."""

    _family: ClassVar[type[Family]]
    _selections: ClassVar[tuple[str, ...]] = ("all", "first")
    intervals: str
    covariance: str

    def _period(self) -> float | None:
        resolution = getattr(self, "resolution", None)
        return None if resolution is None else check_number("resolution", resolution)

    def _read_table(self, y: Any) -> Sample:
        sample, period = super()._read_table(y), self._period()
        if period is not None:
            remedy = f"With resolution={period:g} it must be a whole number of frames, from 1."
            refuse_fractions(sample, period, remedy)
            refuse(sample, sample.total < period / 2, "duration", sample.duration, remedy)
            refuse_bands(sample, "Use bands or resolution, not both.")
        return sample

    def _fit(self, sample: Sample) -> None:
        regression = self._problem(self._select(sample))
        found = self._search(regression)
        self._judge(regression, found)
        sample, meat = regression.sample, None
        self.covariance_type_ = choose_covariance(self.covariance, sample, int(found.free.sum()))
        if self.covariance_type_ == "sandwich":
            meat = score_variance(regression.scores(found.point), sample.weight, sample.window)
        self._keep(regression, found, sample, covariance_of(found, meat))

    def _select(self, sample: Sample) -> Sample:
        """The rows that the family is fitted to."""
        check_choice("intervals", self.intervals, self._selections)
        return sample.first_in_window() if self.intervals == "first" else sample

    def _shape_names(self) -> list[str]:
        return ["shape"] if issubclass(self._family, ShapedFamily) else []

    def _problem(self, sample: Sample) -> Regression:
        n_shapes = len(self._shape_names())
        return Regression(self._family, n_shapes, sample, self._period(), self._feature_names())

    def _require_variety(self, sample: Sample) -> None:
        lengths = sample.total
        spread = np.ptp(lengths)
        if sample.upper is None and spread < 0.01 * lengths[0] and spread <= sample.slack.max():
            raise NoEstimateError(
                f"There is no finite estimate of the shape: all {len(sample)} sample(s) fitted "
                f"have the same length, {lengths[0]:g}. Use more varied data, or a law without a "
                "shape."
            )

    def _search(self, regression: Regression) -> Maximum:
        if regression.n_core == 2:
            self._require_variety(regression.sample)
        return regression.maximize(regression.start())

    def _internal_names(self) -> list[str]:
        return ["scale", *self._shape_names(), *self._feature_names()]

    def _judge(self, regression: Regression, found: Maximum) -> None:
        """Raise if the search found no finite maximum, and warn if it is not sure of one."""
        names = self._internal_names()
        at_limit = (found.point <= regression.lower) | (found.point >= regression.upper)
        if found.status == "stalled":  # Rounding can stop a runaway shape short of its limit.
            shapes = slice(1, regression.n_core)
            at_limit[shapes] |= np.abs(found.point[shapes]) > 8
        if not at_limit.any():
            judge_maximum(found, names)
        elif regression.is_exact(found.point):
            found.status, self._state["no_errors"] = "unbounded", True
            doubt(
                "There is no finite estimate of the shape, because the covariates give every "
                "duration exactly. It is held at its limit, and no standard error applies. Check "
                "whether a covariate was derived from the durations."
            )
        else:
            judge_maximum(replace(found, status="unbounded", direction=at_limit * 1.0), names)

    def _keep(
        self, regression: Regression, found: Maximum, sample: Sample, covariance: Array
    ) -> None:
        design, core, point = regression.design, regression.n_core, found.point
        shapes = self._shapes_at(point[:core])
        self._state.update(
            point=point,
            shapes=shapes,
            covariance=covariance,
            center=design.center,
            spread=design.spread,
        )
        # From standardised covariates to the user's.
        raw = np.eye(len(point))
        raw[0, core:] = -design.center / design.spread
        raw[core:, core:] /= design.spread
        names, links, estimate, slope = self._describe((raw @ point)[:core])
        to_report = np.vstack([slope @ raw[:core], raw[core:]])
        self._state["jacobian"] = to_report
        self.coef_ = point[core:] / design.spread
        self._report(
            names + self._feature_names(),
            links + ["identity"] * len(self.coef_),
            np.concatenate([estimate, self.coef_]),
            to_report @ covariance @ to_report.T,
        )
        if "no_errors" in self._state:
            self._state["wald"]["covariance"] = np.diag(np.full(len(to_report), np.inf))
        self._report_likelihood(found.value, regression.size)
        self.converged_, self.n_iter_ = found.status == "converged", found.n_iter
        self.counts_ = sample.counts()
        self._doubt_precision(raw[0] @ point)

    def _shapes_at(self, core: Array) -> Array:
        return self._family._link(core[1:])[0]

    def _doubt_precision(self, log_scale: float) -> None:
        vague = [] if "no_errors" in self._state else self._vague_parameters()
        if vague:
            doubt(
                f"The data barely determine {vague}: the limits span many orders of magnitude. "
                "More intervals that end inside their windows are needed."
            )
        elif abs(log_scale) > 700:
            doubt(
                f"scale_ refers to covariates of zero, where it is exp({log_scale:.4g}) and "
                "beyond the range of floats. Predictions are not affected; centre X to read it."
            )

    def _vague_parameters(self) -> list[str]:
        variances = self._state["covariance"].diagonal()
        return [n for n, v in zip(self._internal_names(), variances, strict=True) if v > _VAGUE**2]

    def _describe(self, core: Array) -> tuple[list[str], list[str], Array, Array]:
        """Names, links and values to report for `(eta, *free shapes)`, and their Jacobian."""
        order = np.roll(np.eye(len(core)), -1, axis=0)
        return [*self._shape_names(), "scale"], ["log"] * len(core), order @ core, order

    def _standardized(self, X: Array | None) -> Array:
        return ((0.0 if X is None else X) - self._state["center"]) / self._state["spread"]

    def _log_scale(self, X: Array | None) -> Any:
        point, core = self._state["point"], 1 + len(self._state["shapes"])
        return point[0] + self._standardized(X) @ point[core:]

    def _family_law(self, X: Array | None) -> Any:
        with np.errstate(over="ignore"):
            scale = np.exp(self._log_scale(X))
        return self._family._build(self._state["shapes"], scale if X is not None else float(scale))

    def _law(self, X: Array | None) -> Any:
        return self._family_law(X)

    def _hazard_variance(self, X: Array | None, times: Array) -> Array:
        state, core = self._state, 1 + len(self._state["shapes"])
        eta, Z = np.atleast_1d(self._log_scale(X)), np.atleast_2d(self._standardized(X))
        if "no_errors" in state:
            return np.where(times > 0, np.inf, np.zeros(len(eta)))
        log_t = np.log(times) + np.zeros(len(eta))
        jet = FamilyCurves(self._family, eta, list(state["shapes"])).survival(log_t)
        slope = np.append(1.0, self._family._link(state["point"][1:core])[1])
        gradient = np.concatenate([jet[1 : 1 + core] * slope[:, None, None], jet[1] * Z.T[:, None]])
        return np.einsum("itr,ij,jtr->tr", gradient, state["covariance"], gradient)

    @property
    def scale_(self) -> float:
        """The scale where all covariates are zero."""
        check_is_fitted(self)
        return float(self._family_law(None).scale)

    @property
    def shape_(self) -> float:
        """The shape, for the families that have one."""
        check_is_fitted(self)
        return float(self._family_law(None).shape)


def judge_maximum(found: Maximum, names: list[str]) -> None:
    if found.status == "converged":
        return
    culprits = found.culprits(names)
    if found.status == "flat":
        raise NoEstimateError(
            f"There is no unique finite estimate: the likelihood is flat in {culprits}. The data "
            "are too few or too coarse for this model; fit one with fewer parameters."
        )
    if found.status == "unbounded" or not np.isfinite(found.value):
        raise NoEstimateError(
            f"There is no finite estimate: the likelihood keeps rising as {culprits} runs to its "
            "limit. This happens when too few intervals end, overall or in one group, or when "
            "their lengths do not vary. Use more data, fewer covariates or another family."
        )
    doubt(
        f"The fit did not converge in {found.n_iter} steps; {culprits} was still moving. The "
        "likelihood may have no finite maximum, so do not rely on these estimates."
    )
