"""lifelines' fitters of a distribution of durations."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.clusters import find_clusters
from sklearn_window._engine.confidence import Estimates
from sklearn_window._engine.covariance import Covariance
from sklearn_window._engine.curve_fit import CurveFit, WithoutCovariance
from sklearn_window._engine.hazards.product_limit import ProductLimit, scoring_joints
from sklearn_window._engine.hazards.slopes import fit_slopes
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.duration import DurationEstimator, by_row
from sklearn_window._estimator.wald import label_covariance, wald_table
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.rounding import rank_times
from sklearn_window._helpers.typing import Array, Rows
from sklearn_window.baselines._lifelines import covariate_columns, quiet_lifelines, without_counts
from sklearn_window.distributions import PiecewiseExponential, Step, Weibull
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import checked_lifetimes, refuse_bands


@dataclass(frozen=True, eq=False)
class WeibullFit(WithoutCovariance):
    shape: float
    scale: float
    coef: Array

    def distribution(self, X: Array | None) -> Weibull:
        return Weibull(self.shape, self.scale * (1.0 if X is None else np.exp(X @ self.coef)))


@dataclass(frozen=True, eq=False)
class CoxFit(CurveFit):
    center: Array
    coef: Array
    vcov: Covariance | None = None

    def distribution(self, X: Array | None) -> PiecewiseExponential:
        return self.curve._varied(
            np.exp(((0.0 if X is None else X) - self.center) @ self.coef), None
        )


class _Baseline(DurationEstimator):
    def __init__(self, running: str = "drop") -> None:
        self.running = running

    def _rows_used(self, sample: Sample) -> Array:
        return (sample.duration > 0) & ~(sample.ageless & (self.running == "drop"))

    def _fit(self, sample: Sample) -> None:
        check_choice("running", self.running, ("drop", "fresh", "censored"))
        refuse_bands(sample, "The baselines need exact times, not interval-censored ones.")
        rows = sample.take(self._rows_used(sample))
        self.counts_ = rows.counts()
        ended = rows.ended & ~(rows.ageless & (self.running == "censored"))
        if not ended.any():
            raise NoEstimateError(
                f"There is no finite estimate: with running={self.running!r} no row ends."
            )
        running = np.zeros(len(rows), bool)
        rows = replace(rows, ended=ended, running=running, age=np.fmax(rows.age, 0.0))
        rows = self._prepare(rows)
        # lifelines compares times exactly, so ties up to rounding are made exact first.
        times, rank = rank_times(np.append(rows.total, rows.age), np.tile(rows.tolerance, 2))
        stop, entry = np.split(times[rank], 2)
        frame = pd.DataFrame({"T": stop, "E": rows.ended, **covariate_columns(rows.X)})
        columns = {"duration_col": "T", "event_col": "E"}
        if entry.any():
            frame["entry"], columns["entry_col"] = entry, "entry"
        if np.any(rows.weight != 1):
            frame["weight"], columns["weights_col"] = rows.weight, "weight"
        with quiet_lifelines() as lifelines:
            self._fit_frame(lifelines, frame, columns, rows)

    def _prepare(self, rows: Sample) -> Sample:
        return rows

    def _fit_frame(
        self, lifelines: ModuleType, frame: pd.DataFrame, columns: dict[str, str], rows: Sample
    ) -> None:
        raise NotImplementedError


class _Regression(_Baseline):
    def __init__(self, running: str = "drop", *, formula: str | None = None) -> None:
        self.running = running
        self.formula = formula


def _fit_univariate(fitter: Any, frame: pd.DataFrame, **options: Array) -> Any:
    entry, weights = frame.get("entry"), frame.get("weight")
    return fitter.fit(frame["T"], frame["E"], entry=entry, weights=weights, **options)


def _step(log_survival: pd.Series, rows: Sample) -> Step:
    kept = log_survival[log_survival.index > 0]
    kept = kept.iloc[: 1 + np.sum(kept.to_numpy() > -np.inf)]
    levels = np.minimum.accumulate(np.append(0.0, kept))
    return Step(np.append(0.0, kept.index), levels, joints=scoring_joints(rows))


@documented
class LifelinesKaplanMeier(_Baseline):
    """`lifelines.KaplanMeierFitter`.

    Parameters
    ----------
    {running}

    Attributes
    ----------
    fitter_ : lifelines.KaplanMeierFitter
    distribution_ : Distribution
        The fitted distribution.
    counts_ : dict
        The rows fitted, by censoring kind.

    See Also
    --------
    sklearn_window.WindowKaplanMeier : The same curve, with cluster-robust confidence bands.

    References
    ----------
    Davidson-Pilon, C. (2019). lifelines: survival analysis in Python. Journal of Open Source
    Software 4.

    Examples
    --------
    >>> from sklearn_window import baselines, intervals
    >>> y = intervals.from_durations([1, 2, 3, 9], ["nc", "nc", "nc", "lc"])
    >>> for running in ("drop", "fresh"):
    ...     print(baselines.LifelinesKaplanMeier(running).fit(y).predict().round(2))
    [2.]
    [3.75]
    """

    _takes_covariates = False

    def _fit_frame(
        self, lifelines: ModuleType, frame: pd.DataFrame, columns: dict[str, str], rows: Sample
    ) -> None:
        self.fitter_ = _fit_univariate(lifelines.KaplanMeierFitter(), frame)
        survival = self.fitter_.survival_function_.iloc[:, 0]
        # Under weights, rounding leaves a little more or less than nobody at the end.
        gone = self.fitter_.event_table.eval("observed > (1 - 1e-9) * at_risk")
        self._result = CurveFit(_step(np.log(survival.mask(gone.cummax(), 0.0)), rows))


@documented
class LifelinesWeibull(_Regression):
    """`lifelines.WeibullFitter`, or `WeibullAFTFitter` with covariates.

    Parameters
    ----------
    {running, formula}

    Attributes
    ----------
    fitter_ : lifelines.WeibullFitter or lifelines.WeibullAFTFitter
        In the table's unit.
    params_ : Series
        `shape`, `scale`, and the covariates' effects on the log scale.
    shape_, scale_, log_likelihood_ : float
    coef_ : ndarray
    counts_ : dict
        The rows fitted, by censoring kind.

    See Also
    --------
    sklearn_window.WindowWeibull : Uses the correct likelihood for running rows.

    References
    ----------
    Davidson-Pilon, C. (2019). lifelines: survival analysis in Python. Journal of Open Source
    Software 4.

    Examples
    --------
    >>> from sklearn_window import baselines, datasets, distributions
    >>> y = datasets.make_windows(distributions.Weibull(2, 3), random_state=0)
    >>> print(baselines.LifelinesWeibull().fit(y).params_.round().to_dict())
    {'shape': 2.0, 'scale': 3.0}
    """

    def _fit_frame(
        self, lifelines: ModuleType, frame: pd.DataFrame, columns: dict[str, str], rows: Sample
    ) -> None:
        # Its optimiser starts near 1 and stops by absolute steps, so it needs times of that size.
        # From the maximum found there, it is fitted again in the table's unit.
        unit = float(frame["T"].median())
        unit = 1.0 if 0.01 < unit < 1000 else unit
        near_one = frame.assign(**{k: frame[k] / unit for k in ("T", "entry") if k in frame})
        names = list(covariate_columns(rows.X))
        if not names:
            found = self.fitter_ = _fit_univariate(lifelines.WeibullFitter(), near_one)
            shape, scale, self.coef_ = found.rho_, found.lambda_ * unit, np.empty(0)
            if unit != 1:
                start = np.array([scale, shape])
                self.fitter_ = _fit_univariate(
                    lifelines.WeibullFitter(), frame, initial_point=start
                )
        else:
            found = self.fitter_ = lifelines.WeibullAFTFitter().fit(near_one, **columns)
            point = found.params_.copy()
            point["lambda_", "Intercept"] += np.log(unit)
            shape, scale = np.exp([point["rho_", "Intercept"], point["lambda_", "Intercept"]])
            self.coef_ = point["lambda_"][names].to_numpy()
            if unit != 1:
                # It searches in covariates over their deviations.
                start = point * [frame[k].std() if k in names else 1.0 for _, k in point.index]
                self.fitter_ = lifelines.WeibullAFTFitter().fit(
                    frame, initial_point=start.to_numpy(), **columns
                )
        self.shape_, self.scale_ = float(shape), float(scale)
        self.log_likelihood_ = found.log_likelihood_ - np.log(unit) * (rows.weight @ rows.ended)

    @property
    def params_(self) -> pd.Series:
        """The estimates by name."""
        names = ["shape", "scale", *self._feature_names()]
        return pd.Series([self.shape_, self.scale_, *self.coef_], names)

    def _distribution_fit(self) -> WeibullFit:
        check_is_fitted(self)
        return WeibullFit(self.shape_, self.scale_, self.coef_)


@documented
class LifelinesCox(_Regression):
    """`lifelines.CoxPHFitter` on the durations, with Breslow's baseline.

    The baseline never reaches zero, so `predict` gives the mean restricted to the longest
    duration: the whole area under the step curve. lifelines' `predict_expectation` differs, since
    it starts at the shortest duration and joins the steps by straight lines.

    Parameters
    ----------
    {running, formula}

    Attributes
    ----------
    fitter_ : lifelines.CoxPHFitter
        Without covariates, a `NelsonAalenFitter` with `nelson_aalen_smoothing=False`: tied events
        make one jump, as in Breslow's baseline, and not one each, as by lifelines' default.
    coef_ : ndarray
        The log hazard ratios. Their sign is the opposite of an effect on a scale.
    params_ : Series
        The same by name. `summary()` adds confidence intervals.
    counts_ : dict
        The rows fitted, by censoring kind.

    See Also
    --------
    LifelinesTimeVaryingCox : In calendar time, beside `GapTimeCox`.

    References
    ----------
    Davidson-Pilon, C. (2019). lifelines: survival analysis in Python. Journal of Open Source
    Software 4.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_window import baselines, distributions
    >>> X = np.arange(2000)[:, None] % 2
    >>> y = distributions.Exponential(np.exp(X[:, 0])).rvs(random_state=0)
    >>> print(baselines.LifelinesCox().fit(X, y).coef_.round())
    [-1.]
    """

    _result: CoxFit
    _ratio = "hazard ratio"

    def _prepare(self, rows: Sample) -> Sample:
        return rows if rows.X is None else without_counts(rows)

    def _fit_frame(
        self, lifelines: ModuleType, frame: pd.DataFrame, columns: dict[str, str], rows: Sample
    ) -> None:
        self.coef_, center, ranked = np.empty(0), np.empty(0), checked_lifetimes(rows)
        vcov = Covariance("observed", np.empty((0, 0)))
        if rows.X is None:
            self.fitter_ = _fit_univariate(
                lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False), frame
            )
        else:
            self.fitter_ = lifelines.CoxPHFitter().fit(frame, **columns)
            self.coef_, center = self.fitter_.params_.to_numpy(), rows.X.mean(axis=0)
            # lifelines' robust standard errors are slow, and wrong with ties or delayed entry.
            vcov = fit_slopes(ranked, rows, find_clusters(rows), self._feature_names(), "auto")[2]
        # lifelines' own baseline ignores delayed entry, so it is computed here.
        risk = np.ones(len(rows)) if rows.X is None else np.exp((rows.X - center) @ self.coef_)
        curve = ProductLimit(ranked, rows.weight, risk)
        hazard = pd.Series(np.cumsum(curve.events / curve.at_risk), curve.times)
        hazard.loc[max(frame["T"].max(), curve.times[-1])] = hazard.iloc[-1]
        self._result = CoxFit(_step(-hazard, rows), center, self.coef_, vcov)

    def _estimates(self) -> Estimates:
        check_is_fitted(self)
        vcov, names = self._result.vcov, self._feature_names()
        if vcov is None:  # Format 1.
            stored = getattr(self.fitter_, "variance_matrix_", np.empty((0, 0)))
            vcov = Covariance("observed", np.asarray(stored))
        return Estimates(names, ["identity"] * len(names), self.coef_, vcov)

    def summary(self, confidence: float = 0.95) -> pd.DataFrame:
        """`estimate se lower upper` for the log hazard ratios.

        The standard errors allow for windows, subjects and survey weights, as those of our own
        estimators do. Those in `fitter_.summary` take the rows as independent.
        """
        found = self._estimates()
        table = wald_table(found.names, found.links, found.values, found.variance, confidence)
        return label_covariance(table, found.vcov.kind, found.vcov.note)

    @property
    def params_(self) -> pd.Series:
        """The log hazard ratios by name."""
        return pd.Series(self.coef_, self._feature_names())

    def predict(self, X: Rows = None) -> Array:
        """The mean duration for each row, restricted to the longest duration fitted."""
        covariates = self._read_rows(X)
        return by_row(
            X, np.reshape(self._result.distribution(covariates).restricted_mean(), (1, -1))
        )[:, 0]
