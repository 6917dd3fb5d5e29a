"""A family's estimator as a part of a larger model."""

from collections.abc import Hashable, Iterable, Mapping
from copy import copy
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import clone

from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window._estimator.model import ModelEstimator
from sklearn_window._estimator.protocol import Traits
from sklearn_window._helpers.typing import Array, Table
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window.distributions._family import DurationModel
from sklearn_window.intervals._containers import as_series
from sklearn_window.intervals._refusals import refuse
from sklearn_window.parametric._families import WindowWeibull
from sklearn_window.parametric._reasons import why_no_member

_DEFAULTS: dict[str, Any] = {
    "intervals": "all",
    "covariance": "auto",
    "resolution": None,
    "shape_features": None,
    "alpha": 0.0,
    "onset_trend": 0.0,
    "formula": None,
    "strata": None,
}


def read_member(member: object, option: str, owner: FamilyEstimator) -> DurationModel:
    """The family of an estimator that serves only to name it."""
    model = member._bare_model() if isinstance(member, FamilyEstimator) else None
    if model is None or not model.is_single:
        raise ValueError(
            f"{option} holds {member!r}, which is not a single family. {why_no_member(member)}"
            "Give an estimator such as WindowLogNormal(), WindowWeibull() or "
            "WindowFamily(scipy.stats.invgauss)."
        )
    for name, default in _DEFAULTS.items():
        value = getattr(member, name, default)
        if value is not default and (default is None or value != default):
            remedy = "Leave it out"
            if name in owner.get_params(deep=False):
                remedy = f"Give it to {type(owner).__name__} itself"
            raise ValueError(f"{option} holds {member!r}, whose {name} would be ignored. {remedy}.")
    return model.family


def checked_family(family: object, where: str) -> FamilyEstimator:
    """`where` says which argument gave it. None stands for the Weibull."""
    if family is None:
        return WindowWeibull()
    if not isinstance(family, FamilyEstimator):
        raise ValueError(
            f"{where} is {family!r}, which is not the estimator of a family. "
            f"{why_no_member(family)}Use one such as WindowWeibull(), WindowGamma() or "
            "WindowLogNormal(resolution=0.1)."
        )
    if family.formula is not None:
        raise ValueError(f"{where} has a formula. Give that to the outer estimator instead.")
    return family


def common_option(families: Iterable[object], name: str, whole: str) -> Any:
    """The value of an option that holds for `whole`, and that any one of the families may give."""
    default = _DEFAULTS[name]
    values: list[Any] = []
    for value in (getattr(family, name, default) for family in families):
        if not any(np.array_equal(np.ravel(value), np.ravel(each)) for each in (default, *values)):
            values.append(value)
    if len(values) > 1:
        raise ValueError(
            f"{name} is given as {sorted(values, key=str)}, but it holds for {whole}. Give it once."
        )
    return values[0] if values else default


class FamilyWrapper(DurationEstimator):
    """An estimator that takes how its rows were sampled, and its covariance, from `family`."""

    family: object

    def _family(self) -> FamilyEstimator:
        return checked_family(self.family, "family")

    @property
    def resolution(self) -> float | str | None:
        """That of `family`, where it is set."""
        return getattr(self._family(), "resolution", "exact")

    @property
    def covariance(self) -> str:
        """That of `family`, where it is set."""
        return self._family().covariance

    def _strata_option(self) -> object:
        option = self._family()._strata_option()
        if option is not None and not isinstance(self, ModelEstimator):
            raise ValueError(
                f"{type(self).__name__} has one curve for all rows, so strata={option!r} would be "
                "ignored. Make that column a covariate."
            )
        return option

    def _resolution(self) -> float | str | None:
        return self._family()._resolution()

    def _settings(self) -> FamilyEstimator:
        """The family, which has been told what the table says of its clock."""
        family = self._family()
        if "_clock_" in vars(self) or "_clock_" in vars(family):
            family, (period, in_epochs) = copy(family), vars(self).get("_clock_", (None, False))
            family._clock_ = period, in_epochs and self._fits_epochs
        return family

    def _prepared(self, sample: Sample) -> tuple[Sample, SamplingModel]:
        return self._settings()._prepared(sample)

    def _sampling(self) -> SamplingModel:
        return self._settings()._sampling()

    def _traits(self) -> Traits:
        return self._settings()._traits()

    def _read_table(self, y: Table) -> Sample:
        return self._settings()._read_table(y)

    def _rows_used(self, sample: Sample) -> Array | None:
        return self._settings()._rows_used(sample)

    def _families(self) -> list[DurationEstimator]:
        return [self._family()]

    def _routed(self, options: dict[str, object]) -> dict[str, object]:
        return {"family": clone(self._family()).set_params(**options)}

    def _other_family(self) -> str:
        named = [family for family in self._families() if family._other_family()]
        if named and named[0]._traits().recall_errors:  # A family of continuous times.
            return "Use family=WindowSpline()."
        return named[0]._other_family() if named else ""

    def _review(self, sample: Sample) -> None:
        with collect_warnings() as messages:
            super()._review(sample)
        where = f" Here resolution is an option of the family, not of {type(self).__name__}."
        for message in messages:
            warn(message + where * (self._period() is None))


class FamilyByLabel(FamilyWrapper):
    """Its `family` is one for all causes or states, or a mapping that gives one for each."""

    _label: ClassVar[str]  # "cause" or "state".
    _shared: ClassVar[tuple[str, ...]]  # The options that hold for all, and any one may give.
    _default: ClassVar[type[FamilyEstimator]] = WindowWeibull

    def _checked(self, family: object) -> FamilyEstimator:
        return self._default() if family is None else checked_family(family, "family")

    def _shared_options(self) -> dict[str, object]:
        given = self.family.values() if isinstance(self.family, Mapping) else [self.family]
        families = [self._checked(each) for each in given]
        if not all(family._traits().recall_errors for family in families):
            raise ValueError(
                f"family={self.family!r} does not give a hazard in continuous time, which "
                f"{type(self).__name__} needs. Use a continuous family; for counts of frames, give "
                "it resolution."
            )
        return {name: common_option(families, name, f"all {self._label}s") for name in self._shared}

    def _family(self) -> FamilyEstimator:
        """A family that has the options which all share."""
        return WindowWeibull(**self._shared_options())  # type: ignore[arg-type]

    def _family_of(self, label: Hashable) -> FamilyEstimator:
        given = self.family
        if isinstance(given, Mapping):
            if label not in given:
                raise ValueError(
                    f"family lacks the {self._label} {label!r}. Give it one for every "
                    f"{self._label}."
                )
            given = given[label]
        family: FamilyEstimator = clone(self._checked(given)).set_params(**self._shared_options())
        return family

    def _families(self) -> list[DurationEstimator]:
        labels = self.family if isinstance(self.family, Mapping) else [None]
        return [self._family_of(label) for label in labels]

    def _routed(self, options: dict[str, object]) -> dict[str, object]:
        changed = [family.set_params(**options) for family in self._families()]
        if isinstance(self.family, Mapping):
            return {"family": dict(zip(self.family, changed, strict=True))}
        return {"family": changed[0]}

    def _ratio_name(self, part: str) -> str:
        labels = self.family if isinstance(self.family, Mapping) else [part.removesuffix(":shape")]
        label = next((c for c in labels if f"{part}:".startswith(f"{c}:")), next(iter(labels)))
        return self._family_of(label)._ratio_name(part[len(str(label)) + 1 :])


def sorted_states(column: pd.Series) -> list[Hashable]:
    return sorted(column.unique().tolist(), key=lambda state: (type(state).__name__, state))


def state_codes(
    sample: Sample, labels: pd.Series, states: list[Hashable], remedy: str = ""
) -> Array:
    """The place of each label among `states`, and -1 for one that is missing."""
    codes, found = pd.factorize(labels)
    places = pd.Index(states, dtype=object).get_indexer(pd.Index(found.tolist(), dtype=object))
    places = np.append(places, -1)[codes]
    remedy = f"Use one of {states}.{remedy}"
    refuse(sample, (places < 0) & (codes >= 0), str(labels.name), labels.array, remedy)
    return places


def read_causes(frame: pd.DataFrame) -> pd.Series:
    """The column 'cause', in which a blank is a missing value."""
    causes = as_series(frame["cause"], "cause").astype(object).rename("cause")
    return causes.mask(causes.map(lambda cause: isinstance(cause, str) and not cause.strip()))


class WithStates(ModelEstimator):
    """An estimator whose result holds a fit for each state."""

    def summary(self, confidence: float = 0.95) -> pd.DataFrame:
        """The estimates with their standard errors and confidence limits.

        Parameters
        ----------
        confidence : float, default 0.95

        Returns
        -------
        DataFrame
            `estimate se lower upper` by parameter; its corner names the covariance.
        """
        table = super().summary(confidence)
        warn_bounds(*self._result.leaves)
        return table


def warn_bounds(*members: FamilyFit) -> None:
    if any(member.on_bound for member in members):
        warn(
            "A parameter of the family lies on its bound. These confidence limits take that as "
            "known, so they are too narrow. Use inference.bootstrap."
        )
