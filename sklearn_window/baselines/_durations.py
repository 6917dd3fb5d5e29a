"""lifelines' fitters of a law of durations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.curve_fit import CurveFit, WithoutErrors
from sklearn_window._engine.hazards.product_limit import ProductLimit, scoring_joints
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.duration import DurationEstimator, by_row
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.rounding import rank_times
from sklearn_window._helpers.typing import Array, Rows
from sklearn_window.baselines._lifelines import _covariate_columns, _lifelines
from sklearn_window.distributions import PiecewiseExponential, Step, Weibull
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import checked_lifetimes, refuse_bands


@dataclass(frozen=True, eq=False)
class WeibullFit(WithoutErrors):
    shape: float
    scale: float
    coef: Array

    def law(self, X: Array | None) -> Weibull:
        return Weibull(self.shape, self.scale * (1.0 if X is None else np.exp(X @ self.coef)))


@dataclass(frozen=True, eq=False)
class CoxFit(CurveFit):
    center: Array
    coef: Array

    def law(self, X: Array | None) -> PiecewiseExponential:
        return self.curve._varied(
            np.exp(((0.0 if X is None else X) - self.center) @ self.coef), None
        )


class _Baseline(DurationEstimator):
    def __init__(self, running: str = "drop") -> None:
        self.running = running

    def _fit(self, sample: Sample) -> None:
        check_choice("running", self.running, ("drop", "fresh", "censored"))
        refuse_bands(sample, "The baselines need exact times.")
        rows = sample.take((sample.duration > 0) & ~(sample.ageless & (self.running == "drop")))
        self.counts_ = rows.counts()
        ended = rows.ended & ~(rows.ageless & (self.running == "censored"))
        if not ended.any():
            raise NoEstimateError(
                f"There is no finite estimate: with running={self.running!r} no row ends."
            )
        running = np.zeros(len(rows), bool)
        rows = replace(rows, ended=ended, running=running, age=np.fmax(rows.age, 0.0))
        # lifelines compares times exactly, so ties up to rounding are made exact first.
        times, rank = rank_times(np.append(rows.total, rows.age), np.tile(rows.slack, 2))
        stop, entry = np.split(times[rank], 2)
        frame = pd.DataFrame({"T": stop, "E": ended, **_covariate_columns(rows.X)})
        columns = {"duration_col": "T", "event_col": "E"}
        if entry.any():
            frame["entry"], columns["entry_col"] = entry, "entry"
        if np.any(rows.weight != 1):
            frame["weight"], columns["weights_col"] = rows.weight, "weight"
        with _lifelines() as lifelines:
            self._fit_frame(lifelines, frame, columns, rows)

    def _fit_frame(
        self, lifelines: Any, frame: pd.DataFrame, columns: dict[str, str], rows: Sample
    ) -> None:
        raise NotImplementedError


def _fit_univariate(fitter: Any, frame: pd.DataFrame) -> Any:
    return fitter.fit(frame["T"], frame["E"], entry=frame.get("entry"), weights=frame.get("weight"))


def _step(log_survival: pd.Series, rows: Sample) -> Step:
    kept = log_survival[log_survival.index > 0]
    kept = kept.iloc[: 1 + np.sum(kept.to_numpy() > -np.inf)]
    levels = np.minimum.accumulate(np.append(0.0, kept))
    return Step(np.append(0.0, kept.index), levels, joints=scoring_joints(rows))


class LifelinesKaplanMeier(_Baseline):
    """`lifelines.KaplanMeierFitter`. `running` is "drop", "fresh" or "censored"."""

    _takes_covariates = False

    def _fit_frame(
        self, lifelines: Any, frame: pd.DataFrame, columns: dict[str, str], rows: Sample
    ) -> None:
        self.fitter_ = _fit_univariate(lifelines.KaplanMeierFitter(), frame)
        self._result = CurveFit(_step(np.log(self.fitter_.survival_function_.iloc[:, 0]), rows))


class LifelinesWeibull(_Baseline):
    """`lifelines.WeibullFitter`, or `WeibullAFTFitter` with covariates.

    `running` is "drop", "fresh" or "censored". It has `params_`, `shape_`, `scale_`, `coef_` and
    `log_likelihood_` as `WindowWeibull` does.
    """

    def _fit_frame(
        self, lifelines: Any, frame: pd.DataFrame, columns: dict[str, str], rows: Sample
    ) -> None:
        # Its optimiser starts near 1 and stops by absolute steps, so it needs times of that size.
        unit = float(frame["T"].median())
        unit = 1.0 if 0.01 < unit < 1000 else unit
        frame[frame.columns.intersection(["T", "entry"])] /= unit
        if rows.X is None:
            self.fitter_ = _fit_univariate(lifelines.WeibullFitter(), frame)
            shape, scale, self.coef_ = self.fitter_.rho_, self.fitter_.lambda_, np.empty(0)
        else:
            self.fitter_ = lifelines.WeibullAFTFitter().fit(frame, **columns)
            found = self.fitter_.params_
            shape, scale = np.exp([found["rho_", "Intercept"], found["lambda_", "Intercept"]])
            self.coef_ = found["lambda_"][list(_covariate_columns(rows.X))].to_numpy()
        self.shape_, self.scale_ = float(shape), float(scale * unit)
        self.log_likelihood_ = self.fitter_.log_likelihood_ - np.log(unit) * (
            rows.weight @ rows.ended
        )

    @property
    def params_(self) -> pd.Series:
        """The estimates by name."""
        names = ["shape", "scale", *self._feature_names()]
        return pd.Series([self.shape_, self.scale_, *self.coef_], names)

    def _law_fit(self) -> WeibullFit:
        check_is_fitted(self)
        return WeibullFit(self.shape_, self.scale_, self.coef_)


class LifelinesCox(_Baseline):
    """`lifelines.CoxPHFitter` on the durations, with Breslow's baseline.

    `running` is "drop", "fresh" or "censored". `coef_` acts on the hazard, so its sign is the
    opposite of a scale's. The baseline never reaches zero, so `predict` gives the mean restricted
    to the longest duration, as lifelines' `predict_expectation` does.
    """

    def _fit_frame(
        self, lifelines: Any, frame: pd.DataFrame, columns: dict[str, str], rows: Sample
    ) -> None:
        self.coef_, center = np.empty(0), np.empty(0)
        if rows.X is None:
            self.fitter_ = _fit_univariate(
                lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False), frame
            )
        else:
            self.fitter_ = lifelines.CoxPHFitter().fit(frame, **columns)
            self.coef_, center = self.fitter_.params_.to_numpy(), rows.X.mean(axis=0)
        # lifelines' own baseline ignores delayed entry, so it is computed here.
        risk = np.ones(len(rows)) if rows.X is None else np.exp((rows.X - center) @ self.coef_)
        curve = ProductLimit(checked_lifetimes(rows), rows.weight, risk)
        hazard = pd.Series(np.cumsum(curve.events / curve.at_risk), curve.times)
        hazard.loc[max(frame["T"].max(), curve.times[-1])] = hazard.iloc[-1]
        self._result = CoxFit(_step(-hazard, rows), center, self.coef_)

    @property
    def params_(self) -> pd.Series:
        """The log hazard ratios by name."""
        return pd.Series(self.coef_, self._feature_names())

    def predict(self, X: Rows = None) -> Array:
        """The mean duration for each row, restricted to the longest duration fitted."""
        covariates = self._read_rows(X)
        return by_row(X, np.reshape(self._result.law(covariates).restricted_mean(), (1, -1)))[:, 0]
