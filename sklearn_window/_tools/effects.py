"""A fit's coefficients as ratios with p-values, for the report and the forest plot."""

import numpy as np
import pandas as pd
from scipy import stats

from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._estimator.features import basis_names
from sklearn_window._estimator.protocol import has_estimates
from sklearn_window._helpers.options import normal_quantile


def parameter_table(estimator: WindowEstimator, confidence: float) -> pd.DataFrame:
    """`summary()`, or as much of it as the estimator has. It warns of failed model checks."""
    normal_quantile(confidence)
    estimates = getattr(estimator, "params_", None)
    if estimates is not None and hasattr(estimator, "summary"):
        return estimator._parameter_table(confidence)
    estimator._warn_failed_checks()
    table = pd.DataFrame({"estimate": pd.Series(estimates, dtype=float)})
    return table.assign(se=np.nan, lower=np.nan, upper=np.nan)


def effect_table(
    estimator: WindowEstimator, parameters: pd.DataFrame, confidence: float
) -> pd.DataFrame:
    """`ratio lower upper pvalue` for the coefficients of covariates.

    The corner names the kinds of ratio. `attrs["kinds"]` has each row's, and `attrs["basis"]` lists
    the rows that belong to a spline or a polynomial.
    """
    names = list(getattr(estimator, "params_", pd.Series()).index)
    effects = estimator._effects(names)
    rows, dof = parameters.loc[list(effects)], pd.Series(np.inf, names)
    if effects and has_estimates(estimator):
        dof[:] = estimator._estimates().variance.dof()
    with np.errstate(all="ignore"):
        table = np.exp(rows[["estimate", "lower", "upper"]]).rename(columns={"estimate": "ratio"})
        distance = (rows["estimate"].abs() / rows["se"]).where(rows["se"] < np.inf)
    table["pvalue"] = 2 * stats.t.sf(distance, dof[list(effects)])
    kinds = {name: estimator._ratio_name(effect.part) for name, effect in effects.items()}
    basis = set(basis_names(estimator))
    table.attrs = {
        "kinds": kinds,
        "basis": [name for name, effect in effects.items() if effect.column in basis],
        "confidence": confidence,
    }
    return table.rename_axis(columns=", ".join(dict.fromkeys(kinds.values())) or None)
