"""The profile of the partial likelihood in one parameter of a gap-time fit."""

from typing import NoReturn

import numpy as np

from sklearn_window._engine.covariance import Variance
from sklearn_window._engine.hazards.frailty import FrailtyLikelihood
from sklearn_window._engine.hazards.gap_fit import GapProblem, find_mode
from sklearn_window._engine.hazards.gap_results import GapFit
from sklearn_window._engine.profile import Profile, Target
from sklearn_window._helpers.typing import Array


class GapProfile:
    """What `profile_interval` asks for. `problem` has the hyperparameters that `fit` chose."""

    always_adjusted = False

    def __init__(self, problem: GapProblem, fit: GapFit) -> None:
        assert fit.bins is not None
        mode = find_mode(problem, fit.bins)[0]
        self.fit, self.estimates, self.objective = fit, fit.estimates, mode.objective
        lower, size = self.objective.lower, self.objective.likelihood.size
        upper = np.full(len(lower), np.inf)
        self.profile = Profile(self.objective, mode.found.point, lower, upper, size)
        # The slopes of the reported parameters in the coordinates of the search.
        state = problem.with_frailty(problem.cox).at(mode.point)
        self.jacobian = problem.report(state)[0] @ self.objective.basis
        self.vcov = fit.estimates.vcov.through(np.linalg.pinv(self.jacobian))

    def parameter(self, name: str) -> Target:
        row, likelihood = self.estimates.names.index(name), self.objective.likelihood
        if row < self.fit.slopes.start and self.objective.skew is not None:
            raise ValueError(
                f"{name!r} is smoothed by a prior, so it has a credible interval and no profile "
                "likelihood. Use summary, or prior='flat'."
            )
        linear = self.jacobian[row]
        pivot = int(np.argmax(np.abs(linear)))
        unit, slope = np.eye(len(linear))[pivot], linear[pivot]
        if row == self.fit.slopes.stop and isinstance(likelihood, FrailtyLikelihood):
            return Target(unit, pivot, lambda c: np.maximum(np.expm1(c), 0.0) / likelihood.scale)
        return Target(unit, pivot, lambda coordinate: coordinate * slope)

    def quantile(self, q: float, X: Array | None) -> NoReturn:
        raise ValueError(
            "A hazard in calendar time has no one distribution of durations, and so no quantile. "
            "Give parameter, or use predict_time_to_failure."
        )

    def variances(self, gradient: Array, X: Array | None) -> tuple[Variance, Array]:
        """The fit's own variance of a target, and the model-based one."""
        return self.vcov.variance_of(gradient), self.vcov.observed_variance(gradient)
