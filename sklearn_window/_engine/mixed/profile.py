"""The parameters and quantiles of a random-effects model, as targets of its profile likelihood."""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq

from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.families.profiles import Member, ModelProfile
from sklearn_window._engine.mixed.fit import SD
from sklearn_window._engine.mixed.marginal import Marginal
from sklearn_window._engine.mixed.quadrature import RULES
from sklearn_window._engine.mixed.result import MixedFit
from sklearn_window._engine.mixed.subjects import Subjects
from sklearn_window._engine.newton import Evaluation
from sklearn_window._engine.profile import Profile, Target
from sklearn_window._helpers.typing import Array


class MixedProfile(ModelProfile):
    def __init__(self, problem: Problem, fit: MixedFit) -> None:
        objective = problem.objective
        marginal = Marginal(objective, Subjects.of(problem.sample))

        def function(point: Array) -> Evaluation:
            marginal.adapt(point)
            return marginal.penalized(point, marginal.posterior(point, RULES[1]))

        # The likelihood is even in sd, so a search that began at exactly zero would stay there.
        point = np.append(fit.typical.point, max(fit.sd, 1e-4 * fit.grain))
        lower, upper = np.append(objective.lower, 0.0), np.append(objective.upper, 20.0)
        profile = Profile(function, point, lower, upper, objective.size)
        member = Member(problem.strategy, fit.typical, np.eye(len(point))[:-1])
        super().__init__(profile, [member], fit.estimates, fit.vcov)
        self.fit = fit

    def parameter(self, name: str) -> Target:
        if name != SD:
            return super().parameter(name)
        last = len(self.profile.point) - 1
        return Target(np.eye(last + 1)[last], last, lambda sd: np.maximum(sd, 0.0))

    def quantile(self, q: float, X: Array | None) -> Target:
        """Of an interval of a new subject."""
        basis, family = block_diag(self._core_basis(X)[:, :-1], 1.0), self.fit.typical.family
        z, weights = self.fit.nodes(2 * self.profile.point[-1])

        def log_time(values: Array) -> float:
            core, sd = values[:-1], values[-1]
            dists = family._build(family._link(core[1:])[0], np.exp(core[0] + sd * z))
            with np.errstate(all="ignore"):
                ends = np.log(dists._time_at(np.log1p(np.array(-q))))
            if not np.isfinite(ends).all():
                return np.nan

            def surplus(log_t: float) -> float:
                return float(weights @ np.exp(dists._logsf(np.exp(np.array(log_t))))) - (1 - q)

            return float(brentq(surplus, ends.min() - 0.1, ends.max() + 0.1, xtol=1e-14))

        return Target(0 * basis[0], 0, np.exp, log_time, basis)
