"""Profile likelihood intervals."""

from collections.abc import Hashable

import numpy as np

from sklearn_window._engine.confidence import critical_value
from sklearn_window._engine.families.profiles import ModelProfile
from sklearn_window._estimator.protocol import has_likelihood
from sklearn_window._helpers.options import check_choice, check_number, normal_quantile
from sklearn_window._helpers.progress import counting_steps
from sklearn_window._helpers.typing import Array, Column, Covariates, Model, Rows, Table
from sklearn_window._helpers.warn import warn, warn_once
from sklearn_window._tools.models import Data, in_state, unwrap
from sklearn_window.inference._hypotheses import looks_dependent, null_design_effect

_FEW = 20


@warn_once()
@counting_steps("Profiling")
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
    state: Hashable = None,
) -> tuple[float, float]:
    """The values of a parameter or quantile that a likelihood ratio test does not reject.

    If the fit's robust standard errors show that rows depend on each other, or there are survey
    weights or few clusters, the interval is widened to match them. A side on which the likelihood
    never falls far enough gets the end of the parameter's range.

    Parameters
    ----------
    estimator : a model with a likelihood, alone or in a pipeline or search
        It is cloned and fitted. `GapTimeCox` has parameters, but no quantiles.
    X, y, sample_weight
        The table, or covariates and the table, as for `fit`.
    parameter : str, optional
        A name in `params_`.
    quantile : float, optional
        A probability such as 0.99, instead. For the tail it must lie above the threshold, and the
        uncertainty of `tail_probability_` is included.
    confidence : float, default 0.95
    at : one row of covariates, optional
        Whose quantile; by default that where all covariates are zero.
    state : label, optional
        Whose quantile, if the model has several states.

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
    fitted = fitted if state is None else in_state(fitted, state)
    if not has_likelihood(fitted):
        raise ValueError(
            f"profile_interval needs a parametric model of durations, not "
            f"{type(fitted).__name__}. Use bootstrap, or its own confidence intervals."
        )
    model_profile, row = fitted._profile(sample.take(sample.weight > 0)), None
    if parameter is not None:
        check_choice("parameter", parameter, model_profile.estimates.names)
        target = model_profile.parameter(parameter)
    else:
        row = None if at is None else fitted._read_rows(unwrap(model, at)[1])
        if row is not None and len(row) != 1:
            raise ValueError(f"at has {len(row)} rows. Give one row of covariates.")
        target = model_profile.quantile(check_number("quantile", quantile, 0, 1), row)
    fitted._warn_failed_checks()
    with np.errstate(all="ignore"):
        gradient = target(model_profile.profile.point)[1]
        drop = _drop(model_profile, gradient, row, confidence)
        lower, upper = model_profile.profile.limits(target, drop)
    return float(lower), float(upper)


def _drop(profile: ModelProfile, gradient: Array, X: Array | None, confidence: float) -> float:
    """How far the log-likelihood may fall: further, if the robust Wald interval is wider."""
    plain = normal_quantile(confidence) ** 2
    if profile.vcov is None:
        return plain / 2
    robust, observed = profile.variances(gradient, X)
    if not np.all(observed > 0):
        return plain / 2
    effect, dof = (float(np.ravel(v)[0]) for v in (robust.value / observed, robust.dof()))
    if not profile.vcov.surveyed and looks_dependent(effect, dof):
        warn(
            f"The robust variance is {effect:.1f} times the observed one, so the rows of a window "
            "or subject look dependent and the plain profile would be too narrow. It is widened "
            "to match; report it as an adjusted profile interval."
        )
    # With enough clusters, a ratio that independent rows could well give changes nothing.
    if (
        not (profile.vcov.surveyed or profile.always_adjusted)
        and dof > _FEW
        and effect < max(null_design_effect(0.05, dof), 1.1)
    ):
        return plain / 2
    return max(effect * float(critical_value(confidence, dof)) ** 2, plain) / 2
