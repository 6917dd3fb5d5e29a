"""Which of the engine's checks apply to a fitted distribution, by the kind of its result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sklearn_window._engine.checks.family import check_family, check_stationarity
from sklearn_window._engine.checks.mixed import check_mixed
from sklearn_window._engine.checks.moments import Finding, least_of
from sklearn_window._engine.families.alternating import AlternatingFit
from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.mixed.result import MixedFit
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.protocol import family_part, fits_family


def find(estimator: Any, sample: Sample, solved: object) -> dict[str, Finding]:
    """A fit without standard errors has warned already, and its scores would mean nothing."""
    result = vars(estimator).get("_result")
    if result is None:  # A baseline, which ignores the windows on purpose.
        return {}
    sampling = estimator._fitted_sampling()
    problem = solved if isinstance(solved, Problem) else None
    # Options that pick each window's first intervals also say that the table may hold no others.
    family = getattr(estimator, "family", None)
    families = family.values() if isinstance(family, Mapping) else [family]
    options = {getattr(each, "intervals", "all") for each in (estimator, *families)}
    onsets = options == {"all"} and not sampling.onsets.unrestricted
    if isinstance(result, AlternatingFit):
        used = estimator._rows_used(sample)
        rows = sample if used is None else sample.take(used)
        parts = zip(estimator._parts(rows), result.members, strict=True)
        return least_of(
            check_family(part, fit, rows.take(np.asarray(rows.state == state)), onsets=onsets)
            for state, (part, fit) in enumerate(parts)
            if fit.vcov is not None
        )
    found = {}
    if isinstance(result, MixedFit):
        if result.vcov is not None:
            found = check_mixed(problem or estimator._pooled(sample), result)
    elif fits_family(estimator) and (fit := family_part(estimator)).vcov is not None:
        problem = problem or estimator._problem(sample)
        if isinstance(result, FamilyFit):
            return check_family(problem, fit, problem.sample, onsets=onsets)
        found = check_family(problem, fit, problem.sample, onsets=False)
    if onsets and _uses_stationarity(estimator, sample):
        found |= check_stationarity(sampling, sample)
    return found


def _uses_stationarity(estimator: Any, sample: Sample) -> bool:
    """A product-limit estimate leaves out running rows, or takes them as delayed entries."""
    unused = getattr(estimator, "unused_counts_", None)
    if unused is None:
        return bool(estimator.counts_["lc"] or estimator.counts_["dc"])
    return bool(sample.ageless.any() and not unused["lc"])
