"""The generalised Pareto distribution of the excesses over a threshold."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sklearn_window._engine.coarse import as_delayed, entering_later
from sklearn_window._engine.design import Design, standardize
from sklearn_window._engine.families.discrete import sampling_model
from sklearn_window._engine.families.layout import Effects
from sklearn_window._engine.families.model import Description, FamilyModel, check_convergence
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.onsets import Onsets
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.model import Diagnosis, Solution
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import GeneralizedPareto
from sklearn_window.distributions._curves import linked
from sklearn_window.exceptions import NoEstimateError

# With fewer ended excesses per parameter, the likelihood often has a second peak at shape -1.
_FEW = 25
_NEAR_BOUND = 1e-5


def excesses(over: Sample, threshold: float, period: float | None) -> Sample:
    """Rows that exceed the threshold, as rows of their own. A known age becomes a delayed entry."""
    over = as_delayed(over, period)
    below = np.maximum(threshold - np.fmax(over.age, 0.0), 0.0)
    later = entering_later(over, below)
    return replace(
        later,
        duration=np.maximum(later.duration, 0.0),
        age=np.where(over.age - threshold <= over.tolerance, 0.0, over.age - threshold),
        keeps_zero=None,
    )


@dataclass(frozen=True, eq=False)
class Excesses(Result):
    """What the likelihood needs of the excesses, kept so that bands can follow it."""

    duration: Array
    ended: Array
    running: Array
    age: Array
    weight: Array
    upper: Array | None
    X: Array | None
    period: float | None
    onset_trend: float = 0.0
    truncation_lower: Array | None = None
    truncation_upper: Array | None = None

    @classmethod
    def of(cls, rows: Sample, sampling: SamplingModel) -> Self:
        X = None if rows.X is None else rows.X.copy()  # It may be the caller's own array.
        columns = rows.duration, rows.ended, rows.running, rows.age, rows.weight, rows.upper, X
        bounds = rows.truncation_lower, rows.truncation_upper
        return cls(*columns, sampling.period, sampling.onsets.rate, *bounds)

    def objective(self, fit: FamilyFit, origin: Array) -> Objective:
        """With the zero of the covariates at the standardised row `origin`."""
        columns = dict(vars(self))
        sampling = sampling_model(columns.pop("period"), Onsets(columns.pop("onset_trend")))
        sample = Sample(np.arange(len(self.duration)), **columns)
        model = FamilyModel(fit.family, sampling, Effects([""] * len(fit.center), fit.shaped))
        design = standardize(sample.X, sample.weight, model.effects.names)
        return model.objective(sample, replace(design, matrix=design.matrix - origin))


@dataclass(frozen=True)
class ExcessModel(FamilyModel):
    """`shape` holds the shape fixed. `near` is a fit to nearly the same rows."""

    shape: float | None
    near: FamilyFit | None = None

    @property
    def capped(self) -> bool:
        """Whether the shape stays below 1, so that there is a mean."""
        return self.family is GeneralizedPareto

    def _free(self, shape: float) -> float:
        with np.errstate(divide="ignore"):
            return float(np.arctanh(shape) if self.capped else np.log1p(shape))

    def _on_bound(self, free: Array) -> bool:
        shape = self.family._link(free)[0][0]
        return bool((abs(shape) if self.capped else -shape) > 1 - _NEAR_BOUND)

    def bounds(self) -> tuple[Array, Array]:
        lower, upper = super().bounds()
        if self.shape is not None:
            lower[1] = upper[1] = max(self._free(self.shape), lower[1])
        return lower, upper

    def search(self, sample: Sample, design: Design | None) -> Solution:
        if self.effects.shaped:
            return super().search(sample, design)
        objective = self.objective(sample, design)
        return Solution(objective, self._highest_peak(objective))

    def _highest_peak(self, objective: Objective) -> Maximum:
        sample, near = objective.sample, self.near
        few = self.shape is None and sample.weight @ sample.ended < _FEW * len(objective.lower)
        if near is not None and not few and type(near.family) is type(self.family):
            maximum = objective.maximize(near.point, 1e-5)
            if maximum.status == "converged" and not self._on_bound(maximum.point[1:2]):
                return maximum
        maximum = objective.maximize(objective.start())
        if few:
            for shape in (-0.97, 0.8):
                start = objective.start()
                start[1] = self._free(shape)
                other = objective.maximize(start)
                maximum = other if other.value > maximum.value + 1e-9 else maximum
        if self._on_bound(maximum.point[1:2]):
            maximum.point[1] = objective.lower[1] if maximum.point[1] < 0 else objective.upper[1]
            maximum.free[1] = False
        return maximum

    def diagnose_family(self, objective: Objective, maximum: Maximum) -> Diagnosis:
        free = self.layout.core(self.family, maximum.point, objective.design.matrix)[1:]
        shape = np.min(linked(self.family._link, free)[0][0])
        if self.effects.shaped:
            if not shape > -0.99:
                raise NoEstimateError(
                    "There is no finite estimate: for some rows the tail's shape runs to its "
                    "bound -1. Lower the threshold, or use fewer shape_features."
                )
            _warn_short_tail(shape)
            return super().diagnose_family(objective, maximum)
        on_bound = self._on_bound(maximum.point[1:2])
        if not on_bound or maximum.status == "unbounded":
            check_convergence(maximum, self.names)
        has_covariance = not (on_bound and (self.shape is None or shape < 0))
        if has_covariance:
            _warn_short_tail(shape)
        elif shape < 0:
            warn(
                "The tail's shape lies on the bound -1, so standard errors do not apply. Try "
                "another threshold."
            )
        else:
            warn(
                "The tail's shape lies on the bound 1, below which the lc and dc rows keep it, so "
                "standard errors do not apply and the mean is not to be trusted. Try another "
                "threshold, or fit only the nc and rc rows, which allows a distribution with no "
                "mean."
            )
        if self.shapes(maximum.point[1:2])[0] == -1:
            maximum = self._uniform(objective, maximum)
        return Diagnosis(maximum, has_covariance)

    def _uniform(self, objective: Objective, maximum: Maximum) -> Maximum:
        """The search stops just short of -1. Take the last step, keeping every row possible."""
        sample, point = objective.sample, maximum.point.copy()
        eta = point[0] + objective.design.Z @ point[2:]
        if self.sampling.period is None:
            beyond = np.log(np.maximum(sample.total, np.finfo(float).tiny)) - eta
            shortfall = max((beyond + np.where(sample.measured, 0.0, 1e-9)).max(), 0.0)
            point[0] += shortfall
            eta += shortfall
        rows = self.sampling.row_log_likelihoods(GeneralizedPareto(-1.0, np.exp(eta)), sample)
        return replace(maximum, point=point, value=float(sample.weight @ rows))

    def shapes(self, free: Array) -> Array:
        if self.shape is not None:
            return np.array([self.shape])
        shape = self.family._link(free)[0][0]
        return np.array([-1.0 if shape < _NEAR_BOUND - 1 else shape])

    def describe(self, core: Array) -> Description:
        if self.shape is not None:
            return Description(["scale"], ["log"], core[:1], np.array([[1.0, 0.0]]))
        slope = np.array([[0.0, self.family._link(core[1:])[1][0]], [1.0, 0.0]])
        values = np.append(self.shapes(core[1:]), core[0])
        links = ["pareto" if self.capped else "pareto_uncapped", "log"]
        return Description(["shape", "scale"], links, values, slope)

    def may_be_vague(self, name: str) -> bool:
        return name == "shape"


def _warn_short_tail(shape: float) -> None:
    if shape < -0.5:
        warn(
            f"The tail's shape is {shape:.2f}. Below -0.5 Wald confidence intervals are not valid; "
            "use inference.profile_interval as a guide, or another threshold."
        )
