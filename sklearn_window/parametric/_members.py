"""Families that are given as options of other estimators."""

from sklearn_window._engine.families.scheme import FlexibleScheme, Scheme
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window.distributions._family import Terms

_DEFAULTS = {
    "intervals": "all",
    "covariance": "auto",
    "resolution": None,
    "shape_features": None,
    "alpha": 0.0,
}


def read_member(member: object, option: str, owner: FamilyEstimator) -> Terms:
    """The family of an estimator that serves only to name it."""
    scheme = member._scheme() if isinstance(member, FamilyEstimator) else None
    if scheme is None or type(scheme) not in (Scheme, FlexibleScheme):
        raise ValueError(
            f"{option} holds {member!r}, which is not a single family. Give an estimator such as "
            "WindowLogNormal(), WindowWeibull() or WindowFamily(scipy.stats.invgauss)."
        )
    for name, default in _DEFAULTS.items():
        value = getattr(member, name, default)
        if value is not default and (default is None or value != default):
            remedy = "Leave it out"
            if name in owner.get_params(deep=False):
                remedy = f"Give it to {type(owner).__name__} itself"
            raise ValueError(f"{option} holds {member!r}, whose {name} would be ignored. {remedy}.")
    return scheme.family
