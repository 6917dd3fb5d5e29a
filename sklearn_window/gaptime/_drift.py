"""Whether a fit's effects stay the same over the calendar."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from sklearn_window._engine.hazards.drift import drift_statistics
from sklearn_window._engine.hazards.gap_fit import GapProblem
from sklearn_window._engine.hazards.gaps import as_fleet
from sklearn_window._helpers.typing import Column, Model, Rows, Table
from sklearn_window._tools.models import Data, unwrap
from sklearn_window.gaptime._cox import GapTimeCox


def gap_model(model: Model, user: str) -> GapTimeCox:
    """The `GapTimeCox` inside a fitted model, for the tool named `user`."""
    estimator = unwrap(model)[0]
    if not isinstance(estimator, GapTimeCox):
        raise ValueError(f"{user} needs a GapTimeCox, not {type(estimator).__name__}.")
    estimator._estimates()  # Refuses one that is not fitted.
    return estimator


def proportional_hazards_test(
    fit: Model, X: Rows, y: Table | None = None, *, sample_weight: Column | None = None
) -> pd.DataFrame:
    """Test each effect of a `GapTimeCox` for a linear drift in calendar time.

    This is the score test of R's `cox.zph(transform="identity")`. With a `subject` or survey
    weights the score's variance comes from the clusters, which is cautious when they are few.
    Frailties are held at their fitted values.

    Parameters
    ----------
    fit : GapTimeCox, or a pipeline or search that holds one
        Fitted to these rows.
    X : DataFrame or array of rows x covariates, None, or the table
    y : table, optional
    sample_weight : array, optional
        The weights of the fit.

    Returns
    -------
    DataFrame
        `statistic df pvalue` for the `gap effect` as a whole if there is one, for each covariate,
        and for `all` of them together. If a covariate drifts, make it the `strata`, or split the
        rows at a date and give it an effect on each side.

    See Also
    --------
    GapTimeCox : The model.
    dispersion_test : Whether counts per unit are overdispersed.

    References
    ----------
    Grambsch, P. M. and Therneau, T. M. (1994). Proportional hazards tests and diagnostics based on
    weighted residuals. Biometrika 81.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_fleet(200, random_state=0)
    >>> X = (y[["window"]] % 2).rename(columns={"window": "odd"})
    >>> fit = sw.GapTimeCox(n_bins=5).fit(X, y)
    >>> sw.gaptime.proportional_hazards_test(fit, X, y).df.to_dict()
    {'gap effect': 4, 'odd': 1, 'all': 5}
    """
    estimator = gap_model(fit, "proportional_hazards_test")
    sample, result = Data.read(X, y, sample_weight).reaching(fit)[2], estimator._result
    features, size = estimator._feature_names(), len(result.log_psi)
    options = estimator._options(estimator.bin_edges_)._replace(
        unknown_age=result.unknown_age_of_new_rows, variance=result.variance
    )
    problem = GapProblem(as_fleet(sample.take(sample.weight > 0)), options, features)
    n_levels = problem.cox.n_bins
    names = ["gap effect"] * (n_levels > 1) + features
    if not names:
        raise ValueError("The fit has no effect to test: it has one bin and no covariates.")
    effects = [np.delete(np.arange(n_levels), size - 1)] * (n_levels > 1)
    effects += list(n_levels + np.arange(len(features))[:, None])
    found = drift_statistics(problem, result, [*effects, np.concatenate(effects)])
    table = pd.DataFrame(found, [*names, "all"], ["statistic", "df"])
    return table.assign(pvalue=np.where(table.df > 0, chdtrc(table.df, table.statistic), 1.0))
