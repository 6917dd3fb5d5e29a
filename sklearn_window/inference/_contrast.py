"""Differences and ratios between averages."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from scipy.special import stdtr

from sklearn_window._engine.confidence import margin_of_error
from sklearn_window._helpers.options import normal_quantile
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._helpers.warn import warn_once
from sklearn_window.inference._average import Standardization
from sklearn_window.inference._average_request import Request, read_request
from sklearn_window.inference._averaging import Averaging


@warn_once()
def contrast(
    model: Model,
    X: Rows,
    y: Table | None = None,
    *,
    at: Mapping[Hashable, Column],
    times: Column | None = None,
    q: Column | None = None,
    horizon: Column | None = None,
    cause: Hashable = None,
    ratio: bool = False,
    state: Hashable = None,
    confidence: float = 0.95,
    sample_weight: Column | None = None,
) -> pd.DataFrame:
    """Compare groups: how the mean, or another average, differs from that of the first group.

    The averages are those of `average_prediction`. The confidence intervals allow for what the
    groups share: the effects of other covariates, the sampled covariates, and subjects or windows
    that have rows in several groups.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : DataFrame or array of rows x covariates, or the table
    y : table, optional
        With `X`, as for `fit`.
    at : dict
        Values of a covariate or of the strata, such as `{"species": ["dog", "cat"]}`. Each later
        value is compared with the first. With several columns, each later combination is.
    times, q, horizon : float or array, optional
        Compare the survival at these times, these quantiles, or the restricted means up to these
        horizons, instead of the means.
    cause : label, optional
        With `times`, compare the cumulative incidences of this cause.
    ratio : bool, default False
        Give ratios instead of differences. Their confidence intervals are symmetric on the log
        scale.
    state : label, optional
        The state to describe, if the model has several.
    confidence : float, default 0.95
    sample_weight : array, optional
        As for `fit`.

    Returns
    -------
    DataFrame
        `estimate lower upper pvalue`, indexed as by `average_prediction` without the first group.
        The p-values are for no difference. They are not adjusted for the number of comparisons.

    See Also
    --------
    average_prediction : The averages themselves.
    sklearn_window.report : Its `terms` test whether the curves of strata differ at all.
    sklearn_window.plotting.SurvivalDisplay : The groups' curves.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> from lifelines.datasets import load_gbsg2
    >>> trial = load_gbsg2()
    >>> y = sw.intervals.from_durations(trial.time / 365, event=trial.cens)
    >>> fit = sw.WindowLogNormal(formula="horTh + log(pnodes)").fit(trial, y)
    >>> sw.inference.contrast(fit, trial, y, at={"horTh": ["no", "yes"]}, horizon=5).round(2)
                   estimate  lower  upper  pvalue
    horTh horizon
    yes   5            0.45   0.22   0.68     0.0
    """
    normal_quantile(confidence)
    table = Standardization(model, X, y, at, state, sample_weight)
    request = read_request(table.estimator, times, q, horizon, cause)
    groups = table.index(None)
    if groups is None or len(groups) < 2 or groups.has_duplicates:
        raise ValueError(
            f"at={at!r} does not name groups to compare. Give two or more different values of a "
            "column, with the reference first, as in {'species': ['dog', 'cat']}."
        )
    with np.errstate(all="ignore"):
        estimate, lower, upper, pvalue = _compare(table.averaging(), request, ratio, confidence)
        limits = np.exp([estimate, lower, upper]) if ratio else (estimate, lower, upper)
    index = table.index(request.labels)
    assert index is not None
    columns = dict(zip(["estimate", "lower", "upper", "pvalue"], [*limits, pvalue], strict=True))
    return pd.DataFrame(columns, index[len(request.at) :])


def _compare(averaging: Averaging, request: Request, ratio: bool, confidence: float) -> Array:
    """The differences, of logs for a ratio, with their limits and p-values."""
    averages, count = averaging.averages(request), len(request.at)
    values = averages.at.ravel() if request.name == "q" else averages.estimate
    averaging.warn_beyond_data(request, values.reshape(-1, count))
    later = np.arange(count, len(values))
    first, each = later % count, np.eye(len(values))
    differences = each[later] - each[first]
    scaled = np.log(values) if ratio else values
    estimate = scaled[later] - scaled[first]
    if request.name == "q" and not averaging.is_continuous:
        # Steps have no density. So each side of the interval combines the distances to the two
        # quantiles' own limits, with the correlation of the survival at those times.
        limits = averaging.limits(request, confidence).reshape(3, -1)
        down, up = np.abs((np.log(limits[1:]) if ratio else limits[1:]) - scaled)
        variance = averaging.variance(averages, np.vstack([each, differences])).value
        own, apart = variance[: len(values)], variance[len(values) :]
        shared = (own[later] + own[first] - apart) / np.sqrt(own[later] * own[first])
        shared = np.nan_to_num(shared, posinf=0.0, neginf=0.0)  # Twice the correlation.
        below, above = (
            np.sqrt(a**2 + b**2 - np.nan_to_num(shared * a * b, posinf=0.0, neginf=0.0))
            for a, b in ((down[later], up[first]), (up[later], down[first]))
        )
        error = np.where(estimate > 0, below, above) / normal_quantile(confidence)
        dof: Array | float = np.inf
        if (step := averaging.step) and not ratio:  # The difference is a whole number of steps.
            below, above = (step * np.floor(side / step + 1e-9) for side in (below, above))
    else:
        slopes = averaging.slopes(averages) if request.name == "q" else np.ones(len(values))
        slopes = slopes / values if ratio else slopes
        spread = averaging.variance(averages, np.where(differences, differences * slopes, 0.0))
        below = above = margin_of_error(spread, confidence)
        error, dof = np.sqrt(np.maximum(spread.value, 0.0)), spread.dof()
    distance = np.where((estimate == 0) & (error == 0), 0.0, np.abs(estimate) / error)
    pvalue = 2 * stdtr(np.minimum(dof, 1e12), -distance)
    return np.array([estimate, estimate - below, estimate + above, pvalue])
