"""The formats of pickled estimators, and the way from each to the next.

Migrations go from plain form to plain form, so they import nothing that may change. `stored` is
the estimator's `__dict__`, and format 1 kept its private part in the dict `_state`.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from sklearn_window._helpers.results import renamed, tagged

FORMAT = 4

Plain: TypeAlias = dict[str, Any]


def migrate(owner: type, stored: Plain, stored_format: int) -> Plain:
    if stored_format > FORMAT:
        raise ValueError(f"This {owner.__name__} was saved by a newer sklearn-window. Upgrade it.")
    state = stored.pop("_state", None)
    if stored_format == 1 and state:
        name = next((c.__name__ for c in owner.__mro__ if c.__name__ in _FROM_FORMAT_1), None)
        stored["_result"] = (_FROM_FORMAT_1[name] if name else _family)(owner, stored, state)
    if stored_format < 3 and "_result" in stored:
        stored["_result"] = renamed(stored["_result"], _CLASSES_OF_FORMAT_2, _FIELDS_OF_FORMAT_2)
        _separate_sampling(stored["_result"])
    if stored_format < 4 and "_result" in stored:
        stored["_result"] = renamed(stored["_result"], _CLASSES_OF_FORMAT_3, {"shrinkage": None})
        if "causes_" in stored:
            stored["_result"]["family"]["causes"] = list(stored["causes_"])
    return stored


def _separate_sampling(result: Plain) -> None:
    """Format 2 held the prevalent proportion of waiting times as a last shape of the family."""
    if isinstance(family := result.get("family"), dict) and "inner" in family:
        result.update(family=family["inner"], shapes=result["shapes"][:-1], n_sampling=1)


# The names that format 3 changed. A field is renamed in every class that has it.
_CLASSES_OF_FORMAT_2 = {
    "BaselineErrors": "BaselineCovariance",
    "Effects": "RandomEffects",
    "Errors": "Covariance",
    "Freedom": "Satterthwaite",
    "MixtureTerms": "MixtureModel",
    "SciPyTerms": "SciPyModel",
    "SumFreedom": "SatterthwaiteSum",
}
_FIELDS_OF_FORMAT_2 = {"by_block": "by_cluster", "errors": "vcov", "freedom": "dof"}
_CLASSES_OF_FORMAT_3 = {
    f"{name}Model": f"{name}Family" for name in ("Competing", "Mixture", "SciPy", "Spline")
}


def _errors(stored: Plain, covariance: object) -> Plain:
    return tagged("Errors", kind=stored.get("covariance_type_", "observed"), covariance=covariance)


def _estimates(stored: Plain, state: Plain) -> Plain:
    wald = state["wald"]
    named = {"names": wald["names"], "links": wald["links"], "values": wald["estimate"]}
    return tagged("Estimates", **named, errors=_errors(stored, wald["covariance"]))


def _family(owner: Any, stored: Plain, state: Plain) -> Plain:
    return tagged(
        "FamilyFit",
        family=owner._family,
        **{name: state[name] for name in ("point", "shapes", "center", "spread", "jacobian")},
        errors=None if "no_errors" in state else _errors(stored, state["covariance"]),
        estimates=_estimates(stored, state),
        log_likelihood=stored["log_likelihood_"],
        converged=stored["converged_"],
        n_iter=stored["n_iter_"],
        on_bound=state.get("on_bound", False),
    )


def _tail(owner: type, stored: Plain, state: Plain) -> Plain:
    body = dict(state["body"])
    body["errors"] = _errors(stored, body.pop("covariance"))
    return tagged(
        "TailFit",
        threshold=stored["threshold_"],
        excess=_family(owner, stored, state),
        body=tagged("BodyFit", **body),
        joints=state["joints"],
    )


def _alternating(owner: type, stored: Plain, state: Plain) -> Plain:
    members = [member._result for member in state["members"]]  # They have migrated themselves.
    return tagged("AlternatingFit", members=members, estimates=_estimates(stored, state))


def _curve(owner: type, stored: Plain, state: Plain) -> Plain:
    return tagged("CurveFit", curve=state["law"])


def _kaplan_meier(owner: type, stored: Plain, state: Plain) -> Plain:
    kept = {name: state[name] for name in ("variance", "times", "at_risk", "events")}
    return tagged("ProductLimitFit", curve=state["law"], **kept)


def _binned_hazard(owner: type, stored: Plain, state: Plain) -> Plain:
    kept = {name: state[name] for name in ("counts", "exposure", "mean", "variance")}
    return tagged("BinnedHazardFit", curve=state["law"], **kept)


def _gaps(owner: type, stored: Plain, state: Plain) -> Plain:
    baseline = {name: state[name] for name in ("times", "span", "breslow", "inverse_risk")}
    return tagged(
        "GapFit",
        log_psi=state["log_psi"],
        center=state["center"],
        estimates=_estimates(stored, state),
        baseline=tagged("Baseline", **baseline),
    )


def _gap_effects(owner: type, stored: Plain, state: Plain) -> Plain:
    return tagged("GapEffects", log_psi=state["log_psi"], center=state["center"])


def _lifelines_cox(owner: type, stored: Plain, state: Plain) -> Plain:
    return tagged("CoxFit", curve=state["law"], center=state["center"], coef=stored["coef_"])


_FROM_FORMAT_1: dict[str, Callable[[type, Plain, Plain], Plain]] = {
    "WindowGPDTail": _tail,
    "WindowAlternating": _alternating,
    "WindowKaplanMeier": _kaplan_meier,
    "GammaProcessHazard": _binned_hazard,
    "GapTimeCox": _gaps,
    "LifelinesTimeVaryingCox": _gap_effects,
    "LifelinesCox": _lifelines_cox,
    **dict.fromkeys(["WindowNPMLE", "CoxVardi", "DenbyVardi", "LifelinesKaplanMeier"], _curve),
}
