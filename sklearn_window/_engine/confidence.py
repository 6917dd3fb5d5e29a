"""Named estimates, and confidence intervals that stay within each quantity's range."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, stdtrit

from sklearn_window._engine.covariance import Covariance, Variance
from sklearn_window._helpers.options import normal_quantile
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn


class Link(NamedTuple):
    """From the scale on which intervals are symmetric to the natural one, its slope, and back."""

    natural: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    linear: Callable[[Array], Array]


class _Links(dict[str, Link]):
    def __missing__(self, name: str) -> Link:
        """A log time that is reported in whole "epochs of <period>"."""
        period = float(name.removeprefix("epochs of "))
        return Link(lambda x: period * np.maximum(np.ceil(np.exp(x) / period), 1), np.exp, np.log)


LINKS = _Links(
    {
        "identity": Link(np.positive, np.ones_like, np.positive),
        "log": Link(np.exp, np.exp, np.log),
        "logit": Link(expit, lambda x: expit(x) * expit(-x), logit),
        "pareto": Link(
            lambda x: np.clip(x, -1.0, np.nextafter(1.0, 0.0)), np.ones_like, np.positive
        ),
        "pareto_uncapped": Link(lambda x: np.maximum(x, -1.0), np.ones_like, np.positive),
    }
)


def natural_values(links: Sequence[str], values: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.array([LINKS[k].natural(v) for k, v in zip(links, values, strict=True)], float)


def natural_slopes(links: Sequence[str], values: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.array([LINKS[k].slope(v) for k, v in zip(links, values, strict=True)], float)


def natural_standard_errors(links: Sequence[str], values: Array, variance: Array) -> Array:
    with np.errstate(all="ignore"):
        errors = natural_slopes(links, values) * np.sqrt(np.maximum(variance, 0.0))
    return np.where(np.isinf(variance), np.inf, errors)


@dataclass(frozen=True, eq=False)
class Estimates(Result):
    """What `params_` and `summary` report. Values and covariance are on their links' scales."""

    names: list[str]
    links: list[str]
    values: Array
    vcov: Covariance

    def __post_init__(self) -> None:
        if len(set(self.names)) < len(self.names):
            twice = next(name for name in self.names if self.names.count(name) > 1)
            raise ValueError(f"Two parameters would be named {twice!r}. Rename that covariate.")

    @property
    def natural(self) -> Array:
        return natural_values(self.links, self.values)

    @property
    def variance(self) -> Variance:
        variance, dof = self.vcov.covariance.diagonal(), self.vcov.dof
        if dof is None:
            return Variance(variance)
        return Variance(variance, lambda: dof(np.eye(len(variance))))


def warn_singleton_effects(estimates: Estimates) -> None:
    """Warn of the estimates whose variance is in good part model-based, for lack of clusters."""
    vcov = estimates.vcov
    if vcov.borrowed is None:
        return
    singleton = vcov.borrowed.diagonal() > 0.05 * vcov.observed_variance(np.eye(len(vcov.borrowed)))
    if singleton.any():
        names = [name for name, bad in zip(estimates.names, singleton, strict=True) if bad]
        warn(
            f"The estimate of {names} rests on one window or subject, so it has no cluster-robust "
            "standard error and cannot be told from that cluster's own effect. Its confidence "
            "interval is model-based and may be far too narrow. Merge that level with another, or "
            "drop the covariate."
        )


def critical_value(confidence: float, dof: Array | float) -> Array:
    """The half-width of two-sided confidence intervals, in standard errors."""
    normal, finite = normal_quantile(confidence), np.isfinite(dof)
    if not finite.any():
        return np.asarray(normal)
    return np.where(finite, stdtrit(np.where(finite, dof, 1.0), 0.5 + confidence / 2), normal)


def margin_of_error(variance: Variance, confidence: float) -> Array:
    """Half the width of two-sided confidence intervals."""
    return critical_value(confidence, variance.dof()) * np.sqrt(np.maximum(variance.value, 0.0))


def survival_limits(hazard: Array, half_width: Array) -> tuple[Array, Array]:
    """Limits symmetric in the log cumulative hazard, for times that rise along the first axis.

    Where the estimate has reached zero, the upper limit is that of the time before.
    """
    with np.errstate(all="ignore"):
        factor = np.exp(np.where(hazard > 0, half_width / hazard, 0.0))
        lower, upper = np.exp(-hazard * factor), np.exp(-hazard / factor)
    gone = np.isinf(hazard)
    earlier = np.fmin.accumulate(np.where(gone, 1.0, upper), axis=0)
    return np.where(gone, 0.0, lower), np.where(gone, earlier, upper)
