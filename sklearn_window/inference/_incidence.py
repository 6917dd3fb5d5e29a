"""Pointwise confidence intervals for a cumulative incidence."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from sklearn_window._estimator.protocol import with_causes
from sklearn_window._helpers.options import normal_quantile
from sklearn_window._helpers.typing import Column, Model, Rows
from sklearn_window._tools.models import in_state, unwrap
from sklearn_window.inference._bands import _table


def incidence_band(
    model: Model,
    X: Rows = None,
    *,
    times: Column,
    cause: Hashable,
    confidence: float = 0.95,
    state: Hashable = None,
) -> pd.DataFrame:
    """The probability of having ended by one cause, with pointwise confidence intervals.

    They use the fit's own covariance and degrees of freedom, and are symmetric in `log(-log F)`.

    Parameters
    ----------
    model : fitted `WindowCompetingRisks`, alone or in a pipeline or search
    X : DataFrame or array, optional
        The covariates of the curves wanted.
    times : float or array
        With `inf`, the probability of ever ending by the cause.
    cause : label
        One of `causes_`.
    confidence : float, default 0.95
    state : label, optional
        For a model of several states, the one that is left. `cause` is then the next state.

    Returns
    -------
    DataFrame
        `estimate lower upper` by time, or by row of `X` and time.

    See Also
    --------
    survival_band : The probability of not having ended by any cause.

    Examples
    --------
    >>> import numpy as np
    >>> import sklearn_window as sw
    >>> death, home = np.random.default_rng(0).exponential([[3], [1]], (2, 5000))
    >>> y = sw.intervals.from_durations(np.minimum(death, home))
    >>> fit = sw.WindowCompetingRisks().fit(y.assign(cause=np.where(death < home, "death", "home")))
    >>> sw.inference.incidence_band(fit, times=1, cause="death").round(1)
          estimate  lower  upper
    time
    1          0.2    0.2    0.2
    """
    normal_quantile(confidence)
    estimator, inner = unwrap(model, X)
    estimator, at = with_causes(in_state(estimator, state)), np.ravel(times)
    band = estimator._incidence_limits(estimator._read_rows(inner), cause, at, confidence)
    estimator._warn_failed_checks()
    return _table(X, inner, band, pd.Index(at, name="time"))
