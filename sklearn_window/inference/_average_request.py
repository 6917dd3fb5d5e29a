"""Which quantity an average or a contrast is of."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sklearn_window._engine.bands import (
    mean_limits_of,
    quantile_limits_of,
    survival_limits_of,
)
from sklearn_window._engine.delta import (
    DeltaMethod,
    Quantity,
    linearize,
    log_incidence,
    log_mean,
    log_restricted_mean,
    log_survival,
)
from sklearn_window._estimator.protocol import with_causes
from sklearn_window._helpers.typing import Array, Column
from sklearn_window.distributions._base import as_numbers


class Request(NamedTuple):
    """A quantity at some arguments. For "q" it is the survival, whose inverse is wanted."""

    name: str | None  # Of the arguments: "time", "q" or "horizon". None for the mean.
    quantity: Quantity
    at: Array
    labels: pd.Index | None = None  # The arguments as they were given.
    cause: Hashable = None

    @property
    def has_band(self) -> bool:
        return self.name != "horizon" and self.cause is None

    def band(self, fit: Any, X: Array | None, confidence: float) -> Array:
        """The estimate and its limits x arguments x rows of `X`."""
        if self.name is None:
            return mean_limits_of(fit, X, confidence)
        if self.name == "q":
            return quantile_limits_of(fit, X, self.at[:, None], confidence)
        order = np.argsort(self.at)
        return survival_limits_of(fit, X, self.at[order, None], confidence)[:, np.argsort(order)]

    def linearize(self, fit: Any, X: Array | None, at: Array, derive: bool) -> tuple[Array, Array]:
        """The log quantity as arguments x rows of `X`, and its gradient (x parameters)."""
        count = 1 if X is None else len(X)
        if self.name == "horizon" and not isinstance(fit, DeltaMethod):
            area = fit.distribution(X).restricted_mean(at[:, None])  # Its tail may be unknown.
            return np.log(area) + np.zeros(count), np.empty((len(at), count, 0))
        cells = X if X is None or count == 1 else np.tile(X, (len(at), 1))
        known = np.where(np.isnan(at), 1.0, at)
        value, gradient, _ = linearize(fit, cells, self.quantity, known.repeat(count), derive)
        lost = np.where(np.isnan(at), np.nan, 0.0)[:, None]
        gradient = gradient.reshape(len(at), count, gradient.shape[1])
        return value.reshape(len(at), count) + lost, gradient + lost[..., None]


MEAN = Request(None, log_mean, np.full(1, np.inf))


def read_request(
    estimator: Any,
    times: Column | None = None,
    q: Column | None = None,
    horizon: Column | None = None,
    cause: Hashable = None,
) -> Request:
    options = {"times": times, "q": q, "horizon": horizon}
    given = [name for name, values in options.items() if values is not None]
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} ask for different quantities. Give one at a time.")
    if cause is not None and times is None:
        raise ValueError(
            f"cause={cause!r} asks for a cumulative incidence, which needs times. Give them, or "
            "times=np.inf for the probability of ever ending by that cause."
        )
    if not given:
        return MEAN
    option = given[0]
    values = np.asarray(options[option]).ravel()
    labels = pd.Index(values, name=option.removesuffix("s"))
    at = np.array(as_numbers(values), np.float64)
    valid, remedy = {
        "times": (at >= 0, "times of 0 or more"),
        "q": ((at > 0) & (at < 1), "probabilities between 0 and 1, such as 0.5 for the median"),
        "horizon": ((at > 0) & (at < np.inf), "positive, finite times, or none for the mean"),
    }[option]
    if not (len(at) and valid.all()):
        raise ValueError(f"{option} holds {[*at[~valid], 'nothing'][0]}. Give {remedy}.")
    quantity: Callable[..., Any] = log_restricted_mean if option == "horizon" else log_survival
    if cause is not None:
        causes = with_causes(estimator).causes_
        if cause not in causes:
            raise ValueError(f"cause={cause!r} was not fitted. Use one of {causes}.")
        quantity = log_incidence(causes.index(cause))
        if hasattr(estimator, "_incidence"):
            quantity = estimator._incidence(cause)
    return Request(str(labels.name), quantity, at, labels, cause)
