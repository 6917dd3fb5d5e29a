"""The test that all strata have the same curve.

It is a Wald test of the curves' heights at a few ages, which are spread over the endings that every
stratum could have shown. Each age has a degree of freedom of its own, so differences of opposite
sign do not cancel, as they do in the log-rank test when curves cross.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import helmert

from sklearn_window._engine.clusters import find_clusters
from sklearn_window._engine.sample import Sample, weighted_quantile
from sklearn_window._engine.spline.knots import horizon
from sklearn_window._engine.strata.rows import by_stratum
from sklearn_window._helpers.typing import Array

# For a curve with no fixed number of parameters: early, middle and late. More would cost power.
FLEXIBLE_AGES = 3
_SHARES = np.linspace(0.1, 0.9, 17)
# A combination of ages whose variance is below this share of theirs repeats the others.
_REDUNDANT = 1e-3


class EqualCurves(NamedTuple):
    statistic: float
    df: int
    pvalue: float


UNTESTED = EqualCurves(np.nan, 0, np.nan)


def common_ages(sample: Sample) -> list[float]:
    """Quantiles of the endings up to the age that all strata reach."""
    last = min(horizon(sample.take(rows)) for _, rows in by_stratum(np.asarray(sample.X)))
    ages = np.fmax(sample.age, 0.0) + sample.middle
    kept = sample.ended & (ages > 0) & (ages <= last)
    if not kept.any():
        return [last]
    return list(weighted_quantile(ages[kept], sample.weight[kept], _SHARES).tolist())


def spread_ages(common: list[float], count: int) -> Array:
    """So many of `common_ages`, evenly in their order. Ties may leave fewer."""
    places = np.linspace(0, 1, count) if count > 1 else np.array([0.5])
    return np.unique(np.interp(places, np.linspace(0, 1, len(common)), common))


def differences(covariance: Array, n_strata: int) -> Array:
    """The contrasts to test, for heights that are ordered by stratum and then by age."""
    blocks = covariance.reshape(n_strata, -1, n_strata, len(covariance) // n_strata)
    own = np.einsum("sisj->sij", blocks)
    pooled = np.sum(own / np.einsum("sii->s", own)[:, None, None], axis=0)
    unit = np.sqrt(pooled.diagonal())
    sizes, axes = np.linalg.eigh(pooled / unit / unit[:, None])
    return np.kron(helmert(n_strata), axes[:, sizes > _REDUNDANT].T / unit)


def wald_statistic(distance: Array, covariance: Array, dof: float) -> EqualCurves:
    """With Hotelling's distribution for a covariance that has `dof` degrees of freedom."""
    statistic, df = float(distance @ np.linalg.pinv(covariance, 1e-13) @ distance), len(distance)
    if np.isinf(dof):
        return EqualCurves(statistic, df, float(stats.chi2.sf(statistic, df)))
    left = dof - df + 1
    return EqualCurves(statistic, df, float(stats.f.sf(statistic * left / (df * dof), df, left)))


def compare_product_limits(
    sample: Sample, fits: list[Any], curves: list[Any], option: str
) -> EqualCurves:
    """The heights are log cumulative hazards, with each fit's own variances.

    Their correlations are those of the clusters' influences. `curves` holds each stratum's
    `ProductLimit` and the rows that it used.
    """
    ages, n_strata = spread_ages(common_ages(sample), FLEXIBLE_AGES), len(fits)
    hazards = np.array([0.0 - fit.curve.logsf(ages) for fit in fits])
    known = np.all((hazards > 0) & (hazards < np.inf), axis=0)
    if n_strata < 2 or not known.any():
        return UNTESTED
    ages, hazards = ages[known], hazards[:, known].ravel()
    used = Sample.joined([rows for _, rows in curves])
    if option == "observed":
        used = replace(used, window=None, subject=None)
    clusters, ends = (
        find_clusters(used).for_option(option),
        np.cumsum([0] + [len(rows) for _, rows in curves]),
    )
    moves = np.vstack(
        [
            clusters.take(slice(start, stop)).totals(curve.influence(1.0 * (curve.times <= age)))
            for (curve, _), start, stop in zip(curves, ends, ends[1:], strict=False)
            for age in ages * (1 + 1e-12)
        ]
    )
    variances = [fit.hazard_variance(None, ages) for fit in fits]
    moves = clusters.deviations(moves)
    products = moves @ moves.T
    unit = np.sqrt(np.hstack([each.value for each in variances]) / products.diagonal()) / hazards
    covariance = products * unit * unit[:, None]
    if not np.isfinite(covariance).all():
        return UNTESTED
    contrasts = differences(covariance, n_strata)
    dof = 1 / np.mean([1 / np.min(each.dof()) for each in variances])
    return wald_statistic(contrasts @ np.log(hazards), contrasts @ covariance @ contrasts.T, dof)
