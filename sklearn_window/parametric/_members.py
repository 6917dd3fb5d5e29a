"""A family's estimator as a part of a larger model."""

from sklearn.base import BaseEstimator, clone

from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.strategy import FlexibleStrategy, Strategy
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions._family import DurationModel
from sklearn_window.parametric._families import WindowWeibull

_DEFAULTS = {
    "intervals": "all",
    "covariance": "auto",
    "resolution": None,
    "shape_features": None,
    "alpha": 0.0,
    "onset_trend": 0.0,
    "formula": None,
}


def read_member(member: object, option: str, owner: FamilyEstimator) -> DurationModel:
    """The family of an estimator that serves only to name it."""
    strategy = member._strategy() if isinstance(member, FamilyEstimator) else None
    if strategy is None or type(strategy) not in (Strategy, FlexibleStrategy):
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
    return strategy.family


def checked_family(family: object, where: str) -> FamilyEstimator:
    """`where` says which argument gave it. None stands for the Weibull."""
    if family is None:
        return WindowWeibull()
    if not isinstance(family, FamilyEstimator):
        raise ValueError(
            f"{where} is {family!r}, which is not the estimator of a family. Use one such as "
            "WindowWeibull(), WindowGamma() or WindowLogNormal(resolution=0.1)."
        )
    if family.formula is not None:
        raise ValueError(f"{where} has a formula. Give that to the outer estimator instead.")
    return family


def member_of(owner: BaseEstimator, family: FamilyEstimator) -> FamilyEstimator:
    """An unfitted copy of `family` that knows the covariates that `owner` has just been given."""
    member: FamilyEstimator = clone(family)
    own = owner.get_params(deep=False)
    for name in vars(owner).keys() - {*own, "_result"}:
        member.__dict__[name] = vars(owner)[name]
    return member


def warn_bounds(*members: FamilyFit) -> None:
    if any(member.on_bound for member in members):
        warn(
            "A parameter of the family lies on its bound. These confidence limits take that as "
            "known, so they are too narrow. Use inference.bootstrap."
        )
