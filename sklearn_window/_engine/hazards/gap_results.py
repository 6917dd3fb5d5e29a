"""What the fit of a hazard in calendar time is given, and what it returns."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.confidence import Estimates, critical_value
from sklearn_window._engine.hazards.baseline import Baseline
from sklearn_window._engine.hazards.heterogeneity import UnitRecords
from sklearn_window._engine.hazards.priors import Bins, Evidence, GapPrior
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array

UNKNOWN, VARIANCE = "log_psi[unknown]", "frailty_variance"
# Risks relative to covariates of zero must stay well within the range of floats.
_MAX_LOG_RISK = 300.0


class GapOptions(NamedTuple):
    prior: GapPrior
    edges: Array
    efron: bool
    unknown_age: str  # Not "auto".
    covariance: str
    frailty: bool = False
    variance: float | None = None  # Of the frailty, if it is fixed.
    alpha: float = 0.0
    frailty_by: str = "window"


@dataclass(frozen=True, eq=False)
class GapEffects(Result):
    """log psi by bin, and the covariates at which risks are computed: all that a score needs."""

    log_psi: Array
    center: Array
    unknown_age: str = field(default="drop", kw_only=True)
    log_unknown: float | None = field(default=None, kw_only=True)  # If that is a level of its own.
    variance: float = field(default=0.0, kw_only=True)  # Of the frailty.
    frailty_by: str = field(default="window", kw_only=True)

    @property
    def levels(self) -> Array:
        """log psi by bin, and last at an unknown age: NaN if that has no level."""
        alike = 0.0 if len(self.log_psi) == 1 else np.nan
        return np.append(self.log_psi, alike if self.log_unknown is None else self.log_unknown)

    @property
    def unknown_age_of_new_rows(self) -> str:
        """A fit that met no row of unknown age has no level for such rows."""
        lacking = self.unknown_age == "separate" and self.log_unknown is None
        return "drop" if lacking else self.unknown_age

    def reference(self, coef: Array) -> Array:
        """The covariates whose hazard ratio is 1: zero, unless the data lie too far from there."""
        return self.center * (abs(self.center @ coef) > _MAX_LOG_RISK)


@dataclass(frozen=True, eq=False)
class GapFit(GapEffects):
    """Its estimates are log psi but for the last bin, its unknown level, slopes and variance."""

    estimates: Estimates
    baseline: Baseline  # Of the first stratum, for covariates at `center`.
    later_baselines: list[Baseline] = field(default_factory=list)
    strata: Array | None = None  # Their labels.
    units: UnitRecords | None = None
    bins: Bins | None = None
    evidence: Evidence | None = None
    overlooked: str = ""  # A warning about the data, which resamples need not repeat.
    # For the gap effect, if there is one, and each covariate: the p-value against a constant log
    # hazard ratio, and the estimated change in it from the first event to the last.
    drift: Array | None = None
    # Sums that tell whether two fits have the same strata, and risk sets of the same sizes.
    risk_sets: list[float] | None = None

    @property
    def baselines(self) -> list[Baseline]:
        return [self.baseline, *self.later_baselines]

    @property
    def slopes(self) -> slice:
        """Their place among the estimates."""
        first = len(self.log_psi) - 1 + (self.log_unknown is not None)
        return slice(first, first + len(self.center))

    @property
    def estimates_variance(self) -> bool:
        return len(self.estimates.names) > self.slopes.stop

    def log_risk(self, X: Array | None) -> Array:
        """The log hazard ratio of each row of covariates, against the reference."""
        coef = self.estimates.values[self.slopes]
        return np.zeros(1) if X is None else (X - self.reference(coef)) @ coef

    def variance_interval(self, confidence: float) -> list[float]:
        """The confidence interval of an estimated frailty variance."""
        assert self.units is not None
        variance = self.estimates.variance
        critical = np.ravel(critical_value(confidence, variance.dof()))[-1]
        error = np.sqrt(max(variance.value[-1], 0.0))
        return self.units.variance_interval(self.variance, error, critical)

    def level_gradients(self) -> Array:
        """Of `levels`, in the estimates."""
        picks = np.eye(self.slopes.start, len(self.estimates.names))
        picks = np.insert(picks, len(self.log_psi) - 1, 0.0, axis=0)
        return picks if self.log_unknown is not None else np.pad(picks, ((0, 1), (0, 0)))


class GapReport(NamedTuple):
    """What a fit tells of itself, and no prediction needs."""

    prior: GapPrior
    log_likelihood: float
    n_events: float
    n_parameters: float
    converged: bool
    n_iter: int
    counts: dict[str, float]
    pvalue: float | None  # For a frailty of variance zero.
