"""lifelines' fitters with this package's `fit`, `predict` and `score`, to rank beside ours.

lifelines has no form for a row that was already running at an unknown age. The option `running`
picks what people do with such rows today:

- "drop": leave them out. This is valid, but wastes the longest intervals.
- "fresh": pretend that they began when the window opened, so lc is whole and dc right-censored.
- "censored": treat both as right-censored at the length seen.

Rows of known age enter late, which lifelines does support. Held-out rows are always scored by the
correct likelihood. The fitted lifelines object is `fitter_`.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sklearn_window._engine.hazards.gaps import event_runs
from sklearn_window._engine.hazards.product_limit import ProductLimit, scoring_joints
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.bins import choose_edges
from sklearn_window._estimator.calendar import CalendarModel
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.rounding import rank_times
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution, Step, Weibull
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import checked_lifetimes, refuse_bands

__all__ = ["LifelinesCox", "LifelinesKaplanMeier", "LifelinesTimeVaryingCox", "LifelinesWeibull"]


@contextmanager
def _lifelines() -> Iterator[Any]:
    """The module, with the notices about its own use of NumPy and pandas silenced."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", category)
        import lifelines

        yield lifelines


def _covariate_columns(X: Array | None) -> dict[str, Array]:
    """Under plain names, since lifelines reads names as formulas."""
    return {} if X is None else {f"x{j}": column for j, column in enumerate(X.T)}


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
        self._state["law"] = _step(np.log(self.fitter_.survival_function_.iloc[:, 0]), rows)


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

    def _law(self, X: Array | None) -> Distribution:
        return Weibull(self.shape_, self.scale_ * (1.0 if X is None else np.exp(X @ self.coef_)))


class LifelinesCox(_Baseline):
    """`lifelines.CoxPHFitter` on the durations, with Breslow's baseline.

    `running` is "drop", "fresh" or "censored". `coef_` acts on the hazard, so its sign is the
    opposite of a scale's. The baseline never reaches zero, so `predict` gives the mean restricted
    to the longest duration, as lifelines' `predict_expectation` does.
    """

    def _fit_frame(
        self, lifelines: Any, frame: pd.DataFrame, columns: dict[str, str], rows: Sample
    ) -> None:
        self.coef_, self._state["center"] = np.empty(0), np.empty(0)
        if rows.X is None:
            self.fitter_ = _fit_univariate(
                lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False), frame
            )
        else:
            self.fitter_ = lifelines.CoxPHFitter().fit(frame, **columns)
            self.coef_, self._state["center"] = self.fitter_.params_.to_numpy(), rows.X.mean(axis=0)
        # lifelines' own baseline ignores delayed entry, so it is computed here.
        curve = ProductLimit(
            checked_lifetimes(rows), rows.weight, self._risk(rows.X) * np.ones(len(rows))
        )
        hazard = pd.Series(np.cumsum(curve.events / curve.at_risk), curve.times)
        hazard.loc[max(frame["T"].max(), curve.times[-1])] = hazard.iloc[-1]
        self._state["law"] = _step(-hazard, rows)

    def _risk(self, X: Array | None) -> Array:
        return np.exp(((0.0 if X is None else X) - self._state["center"]) @ self.coef_)

    @property
    def params_(self) -> pd.Series:
        """The log hazard ratios by name."""
        return pd.Series(self.coef_, self._feature_names())

    def _law(self, X: Array | None) -> Step:
        return self._state["law"]._varied(self._risk(X), None)

    def predict(self, X: Any = None) -> Array:
        """The mean duration for each row, restricted to the longest duration fitted."""
        return self._by_row(
            X, np.reshape(self._law(self._read_rows(X)).restricted_mean(), (1, -1))
        )[:, 0]


class LifelinesTimeVaryingCox(CalendarModel):
    """`lifelines.CoxTimeVaryingFitter` in calendar time, scored like `GapTimeCox`.

    With one bin, the default, it has covariates only. With more, rows are expanded at the bin
    edges, and it equals `GapTimeCox(prior="flat")`. Rows of unknown age are left out.

    Parameters
    ----------
    n_bins : int, default 1
    bin_edges : array, optional
    """

    def __init__(self, n_bins: int = 1, bin_edges: Any = None) -> None:
        self.n_bins = n_bins
        self.bin_edges = bin_edges

    def _fit(self, sample: Sample) -> None:
        rows = sample.take(~sample.ageless)
        if not rows.ended.any():
            raise NoEstimateError("There is no finite estimate: no event ends a gap of known age.")
        self.bin_edges_ = edges = choose_edges(self.n_bins, self.bin_edges, rows)
        cuts = event_runs(rows, edges)[0].cuts  # Only the order of the times matters.
        row, bin = np.nonzero(cuts[:, 1:] > cuts[:, :-1])
        columns = {f"bin{j}": (bin == j) * 1.0 for j in range(len(edges))}
        columns |= _covariate_columns(None if rows.X is None else rows.X[row])
        found = np.empty(0)
        if columns:
            start, stop = cuts[row, bin], cuts[row, bin + 1]
            event = rows.ended[row] & (stop == cuts[row, -1])
            frame = pd.DataFrame(
                {"start": start, "stop": stop, "E": event, "weight": rows.weight[row], **columns}
            )
            with _lifelines() as lifelines:
                # Its default steps diverge on strong gap effects.
                self.fitter_ = lifelines.CoxTimeVaryingFitter().fit(
                    frame, "E", weights_col="weight", fit_options={"step_size": 0.5}
                )
            found = self.fitter_.params_.to_numpy()
        self.coef_ = found[len(edges) :]
        center = np.empty(0) if rows.X is None else rows.X.mean(axis=0)
        self._state.update(log_psi=np.append(found[: len(edges)], 0.0), center=center)
        self.counts_ = rows.counts()

    @property
    def params_(self) -> pd.Series:
        """`log_psi[j]` for each bin but the last, then the covariates' coefficients."""
        names = [f"log_psi[{j}]" for j in range(len(self.bin_edges_))] + self._feature_names()
        return pd.Series(np.append(self._state["log_psi"][:-1], self.coef_), names)
