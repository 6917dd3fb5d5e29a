"""Why an estimator cannot be a part of a larger model, in the words of the refusal."""

_SEVERAL_STATES = "It describes several states, and not one distribution of durations."
_FLEXIBLE = "Its form is so flexible that the data could not tell it from the model's other parts."
# By class name, since most of these classes are built on the wrappers' own base.
_REASONS = {
    "GapTimeCox": "It describes a hazard in calendar time, and no distribution of durations.",
    "WaitingTimeMixture": "It describes each person's first wait, and not a table's intervals.",
    "WindowAlternating": _SEVERAL_STATES,
    "WindowCompetingRisks": "It describes causes as well as durations.",
    "WindowGPDTail": "It describes only the durations above a threshold.",
    "WindowGradientBoosting": "Its trees have no parameters to estimate jointly with others.",
    "WindowMixedEffects": "Its random effect joins all of a subject's rows, so it goes outermost.",
    "WindowMixture": _FLEXIBLE,
    "WindowMultiState": _SEVERAL_STATES,
    "WindowPhaseType": _FLEXIBLE,
    "WindowSpline": _FLEXIBLE,
}


def why_no_member(estimator: object) -> str:
    """A sentence that ends in a space, or nothing for what is not one of our estimators."""
    for kind in type(estimator).__mro__:
        if kind.__name__ in _REASONS:
            return _REASONS[kind.__name__] + " "
    is_ours = hasattr(estimator, "_traits") and not isinstance(estimator, type)
    return "It has no parametric likelihood that a larger model could extend. " * is_ours
