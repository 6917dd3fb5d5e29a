"""Maximum likelihood for Coxian phase-type laws."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sklearn_window._engine.families.regression import Regression
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.scale import ScaleRegression, judge_maximum
from sklearn_window._helpers.doubts import doubt
from sklearn_window._helpers.options import check_count, make_generator
from sklearn_window._helpers.typing import Array, Seed
from sklearn_window.distributions import Coxian

_MAX_PHASES = 8
_MAX_STARTS = 1000


class WindowPhaseType(ScaleRegression):
    """A Coxian law: a row of exponential phases, any of which may be the last.

    Phase i ends at the rate `rate_i` and leads on with the chance `onward_i`. The rates are kept
    in falling order, which makes the parameters unique. Covariates multiply every phase's
    length by `exp(X @ coef_)`.

    The likelihood has local maxima, so the search starts several times. Its best point often
    lies on a bound, with equal rates or an `onward` of 1. The law is then well fitted, but Wald
    limits for the single parameters are not valid: bootstrap a curve instead.

    Parameters
    ----------
    n_phases : int, default 2
        From 1, the exponential law, to 8.
    n_starts : int, default 6
        At most 1,000.
    random_state : int or Generator, default 0
        Seeds the starts after the first two.
    intervals, covariance, resolution
        As in `WindowWeibull`, whose attributes it also has.
    """

    _family = Coxian

    def __init__(
        self,
        n_phases: int = 2,
        *,
        n_starts: int = 6,
        random_state: Seed = 0,
        intervals: str = "all",
        covariance: str = "auto",
        resolution: float | None = None,
    ) -> None:
        self.n_phases = n_phases
        self.n_starts = n_starts
        self.random_state = random_state
        self.intervals = intervals
        self.covariance = covariance
        self.resolution = resolution

    def _shape_names(self) -> list[str]:
        phases = range(1, check_count("n_phases", self.n_phases, 1, _MAX_PHASES))
        return [f"rate_{i + 1}" for i in phases] + [f"onward_{i}" for i in phases]

    def _search(self, regression: Regression) -> Maximum:
        """Explore from every start on rounded rows, then finish the best on the rows as given."""
        check_count("n_starts", self.n_starts, 1, _MAX_STARTS)
        first = regression.start()
        core, slopes = regression.n_core, first[1:]
        rough = _rounded(regression.sample, regression.design.Z @ slopes)
        scout = Regression(Coxian, core - 1, rough, None, [])
        best = max((scout.maximize(s, 1e-3) for s in self._starts(first[0])), key=lambda m: m.value)
        return regression.maximize(np.concatenate([best.point, slopes]), 1e-6)

    def _starts(self, log_mean: float) -> list[Array]:
        """Nearly Erlang, then a mixture of widely different rates, then random ones."""
        rng, links = make_generator(self.random_state), self.n_phases - 1
        shapes = [np.repeat([-0.2, 2.5], links), np.repeat([-2.0, -0.5], links)]
        while len(shapes) < self.n_starts:
            shapes.append(np.append(-rng.exponential(1.5, links), rng.normal(0.5, 2.5, links)))
        shapes = shapes[: self.n_starts if links else 1]
        return [np.append(log_mean - Coxian._build(s, 1.0).logmean(), s) for s in shapes]

    def _judge(self, regression: Regression, found: Maximum) -> None:
        shapes = slice(1, regression.n_core)
        self._state["on_bound"] = not found.free.all()
        runaway = np.abs(found.direction[regression.n_core :]).max(initial=0.0)
        if self.n_phases == 1 or (found.status == "unbounded" and runaway > 0.1):
            judge_maximum(found, self._internal_names())
        elif (
            found.status != "converged"
            or np.any(found.point[shapes] <= regression.lower[shapes])
            or np.exp(found.point[0]) < 0.1 * (self._period() or 0.0)  # Too fast for any frame.
        ):
            doubt(
                f"The data do not determine all {self.n_phases} phases, so the single rates and "
                "chances mean little. Lower n_phases."
            )

    def _vague_parameters(self) -> list[str]:
        return []  # Single phases are often vague while the law is not; `_judge` has spoken.

    def _describe(self, core: Array) -> tuple[list[str], list[str], Array, Array]:
        count, slope = self.n_phases, np.eye(len(core))
        slope[:count, :count] = np.tri(count)
        slope[:count, 0] = -1.0
        links = ["log"] * count + ["logit"] * (count - 1)
        return ["rate_1", *self._shape_names()], links, slope @ core, slope

    def summary(self, confidence: float = 0.95) -> pd.DataFrame:
        """`estimate se lower upper` by parameter. Warns if the fit lies on a bound."""
        table = super().summary(confidence)
        if self._state["on_bound"]:
            doubt(
                "The fit has equal rates or an onward chance of 0 or 1. These limits take that as "
                "known, so they are too narrow. Use inference.bootstrap."
            )
        return table


def _rounded(sample: Sample, shift: Array) -> Sample:
    """The rows without covariates, on a grid of 10% steps, so that most of them are equal."""
    middle = sample.middle
    center = np.log(middle.max()) if middle.any() else 0.0

    def rounded(values: Array, step: float) -> Array:
        with np.errstate(divide="ignore"):
            return np.exp(center + step * np.rint((np.log(values) - shift - center) / step))

    age = rounded(sample.age, 0.4)
    return replace(sample, duration=rounded(middle, 0.1), age=age, upper=None, X=None)
