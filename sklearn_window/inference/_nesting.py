"""Whether the log-likelihoods of two fits can be compared, and in which parameters they differ."""

from collections.abc import Iterator

import numpy as np

from sklearn_window._estimator.fingerprint import stored_fingerprint
from sklearn_window._helpers.typing import Model
from sklearn_window._tools.models import options_named

# The variances of random effects, which a reduced model holds at the end of their range.
VARIANCES = frozenset({"subject_sd", "frailty_variance"})


def require_comparable(full: Model, reduced: Model) -> None:
    """Refuse two fits whose likelihood ratio would have no chi-square distribution."""
    for fit in full, reduced:
        if not hasattr(fit, "aic_"):
            raise ValueError(
                f"{type(fit).__name__} reports no maximum of a likelihood. Use wald_test or "
                "compare_models."
            )
        if options_named(fit, "smoothing"):
            raise ValueError(
                "Each spline fit has its own knots and penalty, so no other fit is a special case "
                "of it. Use wald_test for its coefficients, or compare_models."
            )
    if found := list(_differences(full, reduced)):
        (name, one, other), more = found[0], "; ".join(each[0] for each in found[1:])
        raise ValueError(
            f"full and reduced differ in {name}: {one} and {other}. "
            + (f"They also differ in {more}. " if more else "")
            + "Fit both to the same rows, in the same way; to test one of full's parameters, "
            "wald_test needs no second fit."
        )
    one, other = (fit._estimates().links.count("logit") for fit in (full, reduced))
    if one != other:
        raise ValueError(
            "full and reduced differ in their number of components or phases. Where one has no "
            "weight its parameters mean nothing, so the likelihood ratio has no chi-square "
            "distribution and would reject far too often. Use compare_models, or compare bic_."
        )


def _differences(full: Model, reduced: Model) -> Iterator[tuple[str, object, object]]:
    ours, theirs = _facts(full), _facts(reduced)
    for name in filter(theirs.__contains__, ours):
        one, other = ours[name], theirs[name]
        if isinstance(one, float) and isinstance(other, float):
            if not np.isclose(one, other, rtol=1e-7, atol=0):
                yield name, f"{one:.8g}", f"{other:.8g}"
        elif one != other:
            yield name, one, other


def _facts(fit: Model) -> dict[str, object]:
    """What must agree, as far as the fit knows it. A stored one may know less."""
    traits, fingerprint = fit._traits(), stored_fingerprint(fit)
    facts = {
        "the likelihoods": traits.score_meaning,
        "whether the likelihood includes the onset times": traits.onset_times,
        "the fixed onset_trend": _fixed_trends(fit),
        "the thresholds": getattr(fit, "threshold_", "none"),
        "the rows fitted": {kind: round(n, 6) for kind, n in fit.counts_.items()},
        **({} if fingerprint is None else fingerprint.rows),
        **getattr(fit, "_likelihood_facts", dict)(),
    }
    if VARIANCES.intersection(fit._estimates().names) and hasattr(fit, "_data_"):
        facts["the clusters of the random effect"] = fit._data_["clusters"]
        facts["frailty_by"] = getattr(fit, "frailty_by", None)
    return {name: value for name, value in facts.items() if value is not None}


def _fixed_trends(fit: Model) -> list[float]:
    """The distinct rates other than zero, in the estimator or in the families inside it."""
    given = options_named(fit, "onset_trend")
    return sorted({float(rate) for rate in given if rate and not isinstance(rate, str)})


def added_parameters(full: Model, reduced: Model) -> list[int]:
    """The positions of full's parameters that reduced lacks.

    Covariates are matched by their values, since x0 may be another column in each of two arrays.
    """
    twins, names = _same_covariates(full, reduced), reduced._estimates().names
    effects, shared = reduced._effects(names), set()
    for name in names:
        if name not in effects:
            shared.add(name)
        elif (column := effects[name].column) in twins:
            shared.add(name.removesuffix(column) + twins[column])
    return [j for j, name in enumerate(full._estimates().names) if name not in shared]


def _same_covariates(full: Model, reduced: Model) -> dict[str, str]:
    """From the names of reduced's design columns to those of the same columns in full."""
    own, others = reduced._feature_names(), full._feature_names()
    ours, theirs = stored_fingerprint(reduced), stored_fingerprint(full)
    if ours is None or theirs is None:
        return {name: name for name in own}
    twins = {name: name for name in own if hasattr(reduced, "feature_names_in_")}
    for name, value in zip(own, ours.covariates, strict=True):
        equal = np.isclose(theirs.covariates, value, rtol=1e-9, atol=0)
        if found := [others[j] for j in np.flatnonzero(equal)]:
            twins[name] = name if name in found else found[0]
    return twins
