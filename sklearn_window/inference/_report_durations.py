"""The report's mean and quantiles, by state and stratum, and which of them the data support."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sklearn_window._engine.bands import mean_limits_of, quantile_limits_of, survival_limits_of
from sklearn_window._engine.confidence import margin_of_error
from sklearn_window._engine.delta import DeltaMethod, log_restricted_mean
from sklearn_window._estimator.description import DataRecord
from sklearn_window._estimator.protocol import DistributionFit
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window.inference._averaging import as_probability
from sklearn_window.inference._bands import NO_MEAN
from sklearn_window.inference._page import Section, spell_estimate, spell_number

LIMITS = ["estimate", "lower", "upper"]
_QUANTILES = {"25%": 0.25, "50%": 0.5, "75%": 0.75, "90%": 0.9}
# A mean is marked if more than this proportion of it lies beyond the data. In a complete sample of
# n rows about 1 / n does. Running rows tell the mean without reaching the tail, so it takes more.
_MUCH, _MUCH_IF_RUNNING = 0.1, 0.5


class _Curve(NamedTuple):
    """The distribution of one state in one stratum, at the average covariates."""

    part: str
    prefix: str
    fit: DistributionFit
    X: Array | None
    horizon: float  # Infinite for a stored fit that does not know it.


def _curves(estimator: Any, record: DataRecord | None) -> Iterator[_Curve]:
    means = None if record is None else record["means"]
    rows = {"": None} if means is None else estimator._stratum_rows(means)
    horizons = np.array([[np.inf]] if record is None else record.get("horizons", [[np.inf]]))
    fits = estimator._reported_fits()
    if len(horizons) != len(fits):  # The table names states, but the fit pools them.
        horizons = horizons.max(axis=0, keepdims=True)
    horizons = np.broadcast_to(horizons, (len(fits), len(rows)))
    for (part, fit), own in zip(fits.items(), horizons, strict=True):
        for (stratum, X), horizon in zip(rows.items(), own, strict=True):
            prefix = "".join(f"{label}:" for label in (part, stratum) if label)
            yield _Curve(part, prefix, fit, X, float(horizon))


def is_extrapolated(mean_beyond: float, record: DataRecord | None) -> bool:
    """Whether a mean is, if this proportion of it lies beyond the data."""
    is_running = record is not None and record["kinds"][2] > 0
    return bool(mean_beyond > (_MUCH_IF_RUNNING if is_running else _MUCH))


def describe_durations(
    estimator: Any, record: DataRecord | None, confidence: float
) -> tuple[pd.DataFrame, Section]:
    """The table, and its section of the page. It warns as the bands do."""
    rows: dict[str, Any] = {}
    marked, lines, names = [], [], ["mean", *_QUANTILES]
    for curve in _curves(estimator, record):
        with np.errstate(all="ignore"):
            limits = _limits(curve, confidence)
            beyond = _beyond_data(estimator, curve, limits[:, 0], record)
            leading = list(_within_data(curve, confidence)) if beyond[0] else []
        if not np.isfinite(limits[0, 0]):
            warn(NO_MEAN)
        rows |= {curve.prefix + name: own for name, own in zip(names, limits, strict=True)}
        marked += [curve.prefix + name for name in np.compress(beyond, names)]
        lines += [[curve.prefix + name, *spell_estimate(*own), ""] for name, own in leading]
        for j in np.argsort(beyond, kind="stable"):
            name = names[j].replace("50%", "median").replace("%", "% quantile")
            mark = "extrapolated" if beyond[j] else ""
            lines.append([curve.prefix + name, *spell_estimate(*limits[j]), mark])
    table = pd.DataFrame(list(rows.values()), list(rows), LIMITS, float)
    table.attrs["extrapolated"] = marked
    header = ["", "estimate", f"{100 * confidence:g}% CI", ""]
    shown = [True, True, table[LIMITS[1:]].notna().any(axis=None), bool(marked)]
    header, *lines = (np.compress(shown, line).tolist() for line in [header, *lines])
    title = "Durations"
    if estimator._feature_names():
        title += " at covariates of zero" if record is None else " at the rows' average covariates"
    notes = list(_notes(estimator, table)) if lines else []
    return table, Section(title, header, lines, notes)


def _limits(curve: _Curve, confidence: float) -> Array:
    """The mean and the quantiles x `LIMITS`."""
    fit, X, shares = curve.fit, curve.X, np.array(list(_QUANTILES.values()))[:, None]
    try:
        bands = mean_limits_of(fit, X, confidence), quantile_limits_of(fit, X, shares, confidence)
    except ValueError:  # The estimator has no standard errors.
        dist, unknown = fit.distribution(X), np.full((len(shares) + 1, 2), np.nan)
        return np.column_stack([np.append(dist.mean(), dist.ppf(shares)), unknown])
    return np.concatenate(bands, axis=1)[:, :, 0].T


def _beyond_data(estimator: Any, curve: _Curve, values: Array, record: DataRecord | None) -> Array:
    """Which of the mean and the quantiles are extrapolated. A spline also warns of that."""
    with collect_warnings() as of_mean:
        estimator._warn_extrapolation(curve.X, None, curve.part)
    for message in of_mean:
        warn(message)
    estimator._warn_extrapolation(curve.X, values[1:, None], curve.part)
    beyond = values > curve.horizon * (1 + 1e-9)
    if np.isfinite(values[0]) and curve.horizon < np.inf:
        late = np.max(curve.fit.distribution(curve.X).residual_sf(curve.horizon))
        beyond[0] = bool(of_mean) or is_extrapolated(late, record)
    return beyond


def _within_data(curve: _Curve, confidence: float) -> Iterator[tuple[str, Array]]:
    """What can be said in the place of a mean that lies beyond the data."""
    fit, X = curve.fit, curve.X
    if not (isinstance(fit, DeltaMethod) and 0 < curve.horizon < np.inf):
        return
    digit = 10 ** (np.floor(np.log10(curve.horizon)) - 1)
    age = digit * np.floor(curve.horizon / digit + 1e-9)  # To two digits, and within the data.
    at, spelled = np.array([[age]]), f"{age:,.12g}" if age >= 1e-4 else spell_number(age)
    yield f"survival at {spelled}", survival_limits_of(fit, X, at, confidence).ravel()
    log_area, gradient = fit.on_grid(X, log_restricted_mean, at)
    share = np.exp(log_area[0]) / age
    margin = share * margin_of_error(fit.variance_of(gradient[0]), confidence)
    yield f"restricted mean to {spelled}", age * as_probability(share, margin).ravel()


def _notes(estimator: Any, table: pd.DataFrame) -> Iterator[str]:
    formula = vars(estimator).get("_formula_")
    has_expressions = formula and any(each["states"] is not None for each in formula["factors"])
    if has_expressions and "average" not in formula:
        yield "This stored fit averages each term, not each raw column. Fit it again to mend that."
    if table["estimate"].isna().any():
        yield "A dash means that the data do not reach far enough to tell."
    if table.attrs["extrapolated"]:
        yield (
            "What is extrapolated rests on the model's shape at ages at which no row was observed. "
            "Its confidence interval does not allow for that."
        )
