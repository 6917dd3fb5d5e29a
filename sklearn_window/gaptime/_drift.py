"""Whether a fit's effects stay the same over the calendar."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from sklearn_window._helpers.typing import Column, Model, Rows, Table
from sklearn_window._tools.models import Data
from sklearn_window.gaptime._protocol import unwrap_gap_effect


def proportional_hazards_test(
    fit: Model,
    X: Rows,
    y: Table | None = None,
    *,
    sample_weight: Column | None = None,
    terms: bool = False,
) -> pd.DataFrame:
    """Test each effect of a `GapTimeCox` for a linear drift in calendar time.

    This is the score test of R's `cox.zph(transform="identity")`. With a `subject` or survey
    weights the score's variance comes from the clusters, which is conservative when they are few.
    Frailties are held at their fitted values.

    Parameters
    ----------
    fit : GapTimeCox, or a pipeline or search that holds one
        Fitted to these rows.
    X : DataFrame or array of rows x covariates, None, or the table
    y : table, optional
    sample_weight : array, optional
        The weights of the fit.
    terms : bool, default False
        Give one result for each category or formula term, as `cox.zph` does, and not one for each
        of its coefficients.

    Returns
    -------
    DataFrame
        `statistic df pvalue` for the `gap effect` as a whole if there is one, for each coefficient
        or term, and for `all` of them together. If a covariate drifts, make it the `strata`, or
        split the rows at a date and give it an effect on each side.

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
    estimator = unwrap_gap_effect(fit, "proportional_hazards_test")
    sample = Data.read(X, y, sample_weight).reaching(fit)[2]
    table = estimator._drift_tests(sample.take(sample.weight > 0), terms)
    return table.assign(pvalue=np.where(table.df > 0, chdtrc(table.df, table.statistic), 1.0))
