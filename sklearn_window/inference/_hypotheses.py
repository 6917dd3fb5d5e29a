"""Tests of hypotheses about parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.linalg import eigh

from sklearn_window._engine.confidence import LINKS, Estimates
from sklearn_window._engine.covariance import Covariance
from sklearn_window._estimator.protocol import has_estimates
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.typing import Array, Model
from sklearn_window._helpers.warn import warn
from sklearn_window._tools.models import options_named, unwrap
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.inference._nesting import VARIANCES, added_parameters, require_comparable

# With n equal clusters and p parameters that are constant within them, the jackknife's variance is
# too large by n / (n - p), which is 1 + p / dof. That keeps confidence intervals safe, but a test
# should reject as often as it says. An overall mean has p = 1 and a difference of two groups p = 2.
# This value between them, and the one degree of freedom that is added, were chosen on the section
# likelihood_ratio of examples/benchmarks/levels.py. Its section other_designs had no part in that.
_JACKKNIFE_EXCESS = 1.75


class HypothesisResult(NamedTuple):
    """The outcome of `wald_test` or `likelihood_ratio_test`.

    Attributes
    ----------
    statistic : float
        On the scale of a chi-square.
    df : int
        The number of restrictions.
    pvalue : float

    See Also
    --------
    wald_test, likelihood_ratio_test

    Examples
    --------
    >>> from sklearn_window import WindowWeibull, inference
    >>> from sklearn_window.distributions import Weibull
    >>> fit = WindowWeibull().fit(Weibull(1.0).rvs(200, random_state=0))
    >>> statistic, df, pvalue = inference.wald_test(fit, "shape", 1)
    >>> df
    1
    """

    statistic: float
    df: int
    pvalue: float


def _read(model: Model, test: str) -> tuple[Model, Estimates]:
    estimator = unwrap(model)[0]
    if not has_estimates(estimator):
        raise ValueError(
            f"{test} needs parameters with standard errors, which {type(estimator).__name__} "
            "lacks. Use bootstrap with the contrast as its statistic."
        )
    return estimator, estimator._estimates()


def wald_test(
    model: Model, parameters: str | Sequence[str], values: ArrayLike = 0
) -> HypothesisResult:
    """Test that some parameters have given values, by the fit's own covariance.

    For one parameter it rejects exactly where the confidence interval of `summary` leaves the value
    out, except for the spread of a random effect, whose interval is more accurate than this test.
    With the jackknife covariance the reference is an F distribution, whose second degrees of
    freedom say how many clusters the parameters rest on. It warns if a model check failed.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    parameters : str or list of str
        Names in `params_`. The name of a category column, or of a term of the formula, stands
        for all its coefficients.
    values : float or array, default 0
        Their values under the hypothesis, on the scale of `params_`.

    Returns
    -------
    HypothesisResult
        `statistic`, `df` and `pvalue`.

    See Also
    --------
    likelihood_ratio_test : More accurate in small samples of independent rows.

    References
    ----------
    Tipton, E. and Pustejovsky, J. E. (2015). Small-sample adjustments for tests of moderators and
    model fit using robust variance estimation in meta-regression. Journal of Educational and
    Behavioral Statistics 40.

    Examples
    --------
    Are these durations exponential?

    >>> from sklearn_window import WindowWeibull, inference
    >>> from sklearn_window.distributions import Weibull
    >>> fit = WindowWeibull().fit(Weibull(1.4).rvs(200, random_state=0))
    >>> inference.wald_test(fit, "shape", 1).pvalue < 0.001
    True
    """
    estimator, estimates = _read(model, "wald_test")
    rows = _positions(estimates.names, estimator._terms(estimates.names), parameters)
    given = np.ravel(np.asarray(values, float))
    if len(given) not in (1, len(rows)):
        raise ValueError(
            f"values has {len(given)} entries for {len(rows)} parameters. Give one each."
        )
    distance = np.empty(len(rows))
    for j, (row, value) in enumerate(zip(rows, np.broadcast_to(given, len(rows)), strict=True)):
        with np.errstate(all="ignore"):
            distance[j] = estimates.values[row] - LINKS[estimates.links[row]].linear(value)
        if not np.isfinite(distance[j]):
            raise ValueError(
                f"values gives {value:g} for {estimates.names[row]!r}, which is not inside its "
                "range. Give a value that it could have, or use likelihood_ratio_test."
            )
    if not np.isfinite(estimates.variance.value[rows]).all():
        raise NoEstimateError(
            "These parameters have no valid standard error. Use likelihood_ratio_test."
        )
    vcov = _select(estimates.vcov, rows)
    covariance, dof = vcov.covariance, joint_dof(vcov) - len(rows) + 1
    if not (dof > 0 and covariance.diagonal().min() > 0):
        raise NoEstimateError(
            f"These {len(rows)} parameters rest on too few windows or subjects to be tested "
            "together. Test fewer at a time."
        )
    estimator._warn_failed_checks()
    statistic = float(distance @ np.linalg.solve(covariance, distance))
    if np.isinf(dof):
        return HypothesisResult(statistic, len(rows), float(stats.chi2.sf(statistic, len(rows))))
    # Hotelling's distribution for a covariance that is itself estimated.
    scaled = statistic / len(rows) * dof / (dof + len(rows) - 1)
    return HypothesisResult(statistic, len(rows), float(stats.f.sf(scaled, len(rows), dof)))


def _positions(
    names: list[str], terms: dict[str, list[str]], parameters: str | Sequence[str]
) -> list[int]:
    rows: list[int] = []
    for name in [parameters] if isinstance(parameters, str) else parameters:
        indexed = [own for own in names if own.startswith(f"{name}[")]
        meant = [name] if name in names else terms.get(str(name), indexed)
        if not meant:
            check_choice("parameters", name, dict.fromkeys([*names, *terms]))
        rows += map(names.index, meant)
    if not rows or len(set(rows)) < len(rows):
        raise ValueError(
            f"parameters={parameters!r} is not valid. Name each of some parameters once."
        )
    return rows


def _select(vcov: Covariance, rows: list[int]) -> Covariance:
    """The covariance of some parameters, whatever variances the others have."""
    with np.errstate(invalid="ignore"):
        part = vcov.through(np.eye(len(vcov.covariance))[rows])
    return replace(part, covariance=vcov.covariance[np.ix_(rows, rows)])


def joint_dof(vcov: Covariance) -> float:
    """The degrees of freedom of a whole covariance: the harmonic mean over independent parts."""
    if vcov.dof is None:
        return np.inf
    observed = vcov.covariance if vcov.observed is None else vcov.observed
    unit = np.sqrt(np.maximum(observed.diagonal(), 1e-300))
    parts = np.linalg.eigh(observed / unit / unit[:, None])[1].T / unit
    with np.errstate(divide="ignore"):
        return float(1 / np.mean(1 / vcov.dof(parts)))


def design_effects(vcov: Covariance) -> Array:
    """The robust variance over the observed one, in each of the independent directions."""
    if vcov.observed is None:
        return np.ones(len(vcov.covariance))
    unit = np.sqrt(np.maximum(vcov.observed.diagonal(), 1e-300))
    robust, observed = (m / unit / unit[:, None] for m in (vcov.covariance, vcov.observed))
    return eigh(robust, observed + 1e-12 * np.eye(len(unit)), eigvals_only=True)


def null_design_effect(level: float, dof: float) -> float:
    """The design effect that this proportion of samples exceed when their rows are independent."""
    return float(stats.chi2.isf(level, dof) / dof) if dof < np.inf else 1.0


def looks_dependent(effect: float, dof: float) -> bool:
    """Whether a design effect is both large enough to matter and more than its own noise."""
    return effect > max(1.4, null_design_effect(0.002, dof))


def rao_scott_pvalue(statistic: float, df: int, effects: Array, dof: float) -> float:
    """For a likelihood ratio whose directions have design effects, each estimated with `dof`.

    The ratio is then a weighted sum of chi-squares, which is matched in its first two moments.
    `effects` may span more directions than the `df` that are tested.
    """
    evenness = (effects.sum() ** 2 / (effects @ effects) - 1) / max(len(effects) - 1, 1)
    scaled, matched = statistic / (df * effects.mean()), 1 + (df - 1) * evenness
    if np.isinf(dof):
        return float(stats.chi2.sf(scaled * matched, matched))
    return float(stats.f.sf(scaled, matched, matched * dof))


def likelihood_ratio_test(full: Model, reduced: Model) -> HypothesisResult:
    """Test a fit against a special case of it, by twice the gain in log-likelihood.

    If the full fit has cluster-robust standard errors, the p-value has Rao and Scott's adjustment
    for clusters and survey weights, with a correction for few clusters. If the full model adds
    `subject_sd` or a frailty variance, the p-value allows for the reduced model's lying on the
    boundary. It warns if a model check of the full fit failed; the reduced model is the one in
    question, so its checks play no part.

    Parameters
    ----------
    full, reduced : fitted estimator, pipeline or search
        Fitted to the same rows, in the same time unit and with the same strata, which a reduced
        family may also lack. Other pairs are refused, and so are splines, and mixtures with
        different numbers of components. That `reduced` is a special case of `full` is up to you.

    Returns
    -------
    HypothesisResult
        `statistic`, which is not adjusted, `df` and `pvalue`.

    See Also
    --------
    wald_test : Needs only the full fit.
    sklearn_window.model_selection.compare_models : For models that are not nested.

    References
    ----------
    Self, S. G. and Liang, K.-Y. (1987). Asymptotic properties of maximum likelihood estimators and
    likelihood ratio tests under nonstandard conditions. JASA 82.

    Examples
    --------
    >>> from sklearn_window import WindowExponential, WindowWeibull, inference
    >>> from sklearn_window.distributions import Weibull
    >>> y = Weibull(1.4).rvs(200, random_state=0)
    >>> found = inference.likelihood_ratio_test(WindowWeibull().fit(y), WindowExponential().fit(y))
    >>> found.df, found.pvalue < 0.001
    (1, True)
    """
    (large, wide), (small, narrow) = (_read(m, "likelihood_ratio_test") for m in (full, reduced))
    require_comparable(large, small)
    df, gain = len(wide.names) - len(narrow.names), large.log_likelihood_ - small.log_likelihood_
    if df < 1:
        raise ValueError(
            f"full has {len(wide.names)} parameter(s) and reduced has {len(narrow.names)}. Give "
            "the larger model first; for models that are not nested use compare_models."
        )
    penalized = [m for m in (large, small) if _is_penalized(m)]
    if penalized:
        warn(
            f"A {type(penalized[0]).__name__} here was fitted with a prior or a penalty, so its "
            "likelihood is no maximum and this p-value is not valid. Use wald_test for its "
            "coefficients, or compare_models."
        )
    elif gain < -1e-4:
        raise ValueError(
            f"reduced has the higher log-likelihood, by {-gain:.4g}, so it is no special case of "
            "full. For models that are not nested use compare_models."
        )
    large._warn_failed_checks()
    added, statistic = added_parameters(large, small), float(max(2 * gain, 0.0))
    if VARIANCES.isdisjoint(wide.names[j] for j in added):
        return HypothesisResult(statistic, df, _interior_pvalue(statistic, df, wide.vcov, added))
    return HypothesisResult(statistic, df, _boundary_pvalue(statistic, df, wide.vcov))


def _interior_pvalue(statistic: float, df: int, vcov: Covariance, tested: list[int]) -> float:
    vcov = _select(vcov, tested)
    if vcov.observed is None or not np.isfinite(vcov.covariance).all():
        if vcov.surveyed:
            warn(
                "With survey weights a likelihood ratio needs robust standard errors, which full "
                "lacks, so this p-value is not valid. Fit it with covariance='auto'."
            )
        return float(stats.chi2.sf(statistic, df))
    dof = joint_dof(vcov)
    effects = np.maximum(design_effects(vcov), 1e-12) / (1 + _JACKKNIFE_EXCESS / dof)
    return rao_scott_pvalue(statistic, df, effects, dof + 1)


def _boundary_pvalue(statistic: float, df: int, vcov: Covariance) -> float:
    """The hypothesis says that rows are independent, so there is no design effect to allow for."""
    if vcov.surveyed:
        warn(
            "With survey weights the likelihood ratio for a variance has no known distribution. "
            "Read its confidence interval in summary() instead."
        )
    if not statistic:
        return 1.0
    return float(stats.chi2.sf(statistic, df) + (df > 1 and stats.chi2.sf(statistic, df - 1))) / 2


def _is_penalized(estimator: Model) -> bool:
    """The effective number of parameters, which `aic_` holds, is then below their count."""
    effective = estimator.aic_ / 2 + estimator.log_likelihood_
    ridge = any(options_named(estimator, "alpha"))
    return ridge or abs(effective - len(estimator.params_)) > 0.01
