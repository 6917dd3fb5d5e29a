"""Profile likelihood intervals."""

import numpy as np
from scipy.special import log_expit

from sklearn_window._engine.confidence import LINKS, critical_value
from sklearn_window._engine.covariance import Variance
from sklearn_window._engine.families.fit import FamilyFit
from sklearn_window._engine.families.strategy import Strategy
from sklearn_window._engine.profile import Profile, Target
from sklearn_window._engine.tail.fit import TailFit
from sklearn_window._engine.tail.stretched import StretchedFit
from sklearn_window._estimator.protocol import FitsFamily, family_part, fits_family
from sklearn_window._helpers.options import check_choice, check_number, normal_quantile
from sklearn_window._helpers.typing import Array, Column, Covariates, Model, Rows, Table
from sklearn_window._helpers.warn import warn
from sklearn_window._tools.models import Data, unwrap
from sklearn_window.inference._hypotheses import looks_dependent, null_design_effect

_FEW = 20


def profile_interval(
    estimator: Model,
    X: Rows,
    y: Table | None = None,
    *,
    parameter: str | None = None,
    quantile: float | None = None,
    confidence: float = 0.95,
    at: Covariates | None = None,
    sample_weight: Column | None = None,
) -> tuple[float, float]:
    """The values of a parameter or quantile that a likelihood ratio test does not reject.

    If the fit's robust standard errors show that rows depend on each other, or there are survey
    weights or few clusters, the interval is widened to match them. A side on which the likelihood
    never falls far enough gets the end of the parameter's range.

    Parameters
    ----------
    estimator : a family or `WindowGPDTail`, alone or in a pipeline or search
        It is cloned and fitted.
    X, y, sample_weight
        The table, or covariates and the table, as for `fit`.
    parameter : str, optional
        A name in `params_`.
    quantile : float, optional
        A proportion such as 0.99, instead. For the tail it must lie above the threshold, and the
        uncertainty of `tail_probability_` is included.
    confidence : float, default 0.95
    at : one row of covariates, optional
        Whose quantile; by default that where all covariates are zero.

    Returns
    -------
    lower, upper : float

    See Also
    --------
    quantile_band : Limits for many quantiles at once, from a fitted model.
    bootstrap : Needs no likelihood.

    References
    ----------
    Venzon, D. J. and Moolgavkar, S. H. (1988). A method for computing profile-likelihood-based
    confidence intervals. Applied Statistics 37.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_windows(sw.distributions.Weibull(1.4), random_state=0)
    >>> lower, upper = sw.inference.profile_interval(sw.WindowWeibull(), y, parameter="shape")
    >>> lower < 1.4 < upper
    True
    """
    if (parameter is None) == (quantile is None):
        raise ValueError("Give either parameter or quantile, and not both.")
    normal_quantile(confidence)
    data = Data.read(X, y, sample_weight)
    model = data.fit(estimator)
    fitted, _, sample = data.reaching(model)
    if not fits_family(fitted):
        raise ValueError(
            f"profile_interval needs one parametric distribution, not {type(fitted).__name__}. "
            "Use bootstrap."
        )
    if isinstance(fitted._distribution_fit(), StretchedFit):
        raise ValueError(
            "With covariates='scale' the slopes come from ranks, which have no likelihood to "
            "profile. Use quantile_band, which follows the profile of the tail, or bootstrap."
        )
    problem, fit = fitted._problem(sample.take(sample.weight > 0)), family_part(fitted)
    objective = problem.objective
    profile = Profile(objective, fit.point, objective.lower, objective.upper, objective.size)
    row = None
    if parameter is not None:
        target = _parameter(fit, parameter, problem.strategy)
    else:
        row = None if at is None else fitted._read_rows(unwrap(model, at)[1])
        if row is not None and len(row) != 1:
            raise ValueError(f"at has {len(row)} rows. Give one row of covariates.")
        target = _quantile(fitted, check_number("quantile", quantile, 0, 1), row, profile)
    with np.errstate(all="ignore"):
        gradient = target(profile.point)[1]
        lower, upper = profile.limits(target, _drop(fitted, gradient, row, confidence))
    return float(lower), float(upper)


def _drop(fitted: FitsFamily, gradient: Array, X: Array | None, confidence: float) -> float:
    """How far the log-likelihood may fall: further, if the fit's robust limits are wider."""
    fit, whole, plain = (
        family_part(fitted),
        fitted._distribution_fit(),
        normal_quantile(confidence) ** 2,
    )
    if fit.vcov is None:
        return plain / 2
    own = gradient[: len(fit.point)]
    spread, observed = fit.vcov.variance_of(own), fit.vcov.observed_variance(own)
    if isinstance(whole, TailFit):
        # A last entry is the logit of the tail's proportion, which falls as the body's hazard
        # rises.
        slope = gradient[len(own) :].sum() / np.minimum(np.expm1(whole.log_share(X)), -1e-300)
        hazard = whole.body.hazard_variance(X, np.array([[-1]]))
        below = Variance(hazard.value * slope**2, hazard.dof)
        spread, observed = whole.profile_variance(below, own * (np.sign(slope) or 1.0))
    if not np.all(observed > 0):
        return plain / 2
    effect, dof = (float(np.ravel(v)[0]) for v in (spread.value / observed, spread.dof()))
    if not fit.vcov.surveyed and looks_dependent(effect, dof):
        warn(
            f"The robust variance is {effect:.1f} times the observed one, so the rows of a window "
            "or subject look dependent and the plain profile would be too narrow. It is widened "
            "to match; report it as an adjusted profile interval."
        )
    # With enough clusters, a ratio that independent rows could well give changes nothing.
    if (
        not (fit.vcov.surveyed or isinstance(whole, TailFit))
        and dof > _FEW
        and effect < max(null_design_effect(0.05, dof), 1.1)
    ):
        return plain / 2
    return max(effect * float(critical_value(confidence, dof)) ** 2, plain) / 2


def _parameter(fit: FamilyFit, name: str, strategy: Strategy) -> Target:
    check_choice("parameter", name, fit.estimates.names)
    row = fit.estimates.names.index(name)
    linear, link = fit.jacobian[row], fit.estimates.links[row]
    if link.startswith("pareto"):
        return Target(linear / linear[1], 1, lambda free: fit.family._link(free)[0])
    natural = LINKS[link].natural
    if link == "logit" and np.count_nonzero(linear) > 1:  # One of three or more weights.

        def weight(free: Array) -> float:
            return float(strategy.describe(np.append(0.0, free)).values[row])

        pivot = int(np.argmax(np.abs(linear)))
        return Target(0 * linear, pivot, natural, weight, tuple(range(1, fit.n_core)))
    return Target(linear, int(np.flatnonzero(linear)[0]), natural)


def _quantile(fitted: FitsFamily, share: float, X: Array | None, profile: Profile) -> Target:
    fit, whole = family_part(fitted), fitted._distribution_fit()
    family, core = fit.family, fit.n_core
    if not family._continuous:
        raise ValueError("A quantile of counts has no smooth profile. Use quantile_band.")
    row = np.ravel(fit.standardized(X))
    linear = np.concatenate([np.eye(core)[0], row, np.zeros(len(fit.shaped))])
    shapes = (*range(1, core), *range(fit.slopes.stop, len(linear)))

    def log_quantile(free: Array, log_survival: float) -> float:
        free, slopes = free[: core - 1].copy(), free[core - 1 :]
        free[:1] += row[fit.shaped] @ slopes
        dist = family._build(family._link(free)[0], 1.0)
        return float(np.log(dist._time_at(np.array(log_survival))))

    threshold, reached, variance = 0.0, 1.0, 0.0
    if isinstance(whole, TailFit):
        threshold, reached = whole.threshold, np.exp(np.ravel(whole.log_share(X))[0])
        with np.errstate(all="ignore"):
            variance = whole.hazard_variance(X, np.array([[threshold]])).value[0, 0]
        if 1 - share >= reached:
            raise ValueError(
                f"quantile={share:g} lies below the threshold, whose quantile is "
                f"{1 - reached:.4g}. Use quantile_band, or a lower threshold."
            )
    if not variance:
        return Target(linear, 0, np.exp, lambda free: log_quantile(free, np.log1p(-share)), shapes)
    profile.add_binomial(reached, (1 - reached) / (reached * variance))

    def curved(free: Array) -> float:
        left = np.log1p(-share) - log_expit(free[-1])
        return log_quantile(free[:-1], left) if left < 0 else np.nan

    where = (*shapes, len(linear))
    return Target(np.append(linear, 0.0), 0, lambda c: threshold + np.exp(c), curved, where)
