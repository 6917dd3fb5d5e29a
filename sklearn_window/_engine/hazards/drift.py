"""Score tests for effects that change linearly with calendar time."""

import numpy as np
from scipy.linalg import pinvh

from sklearn_window._engine.clusters import find_clusters
from sklearn_window._engine.hazards.frailty import Frailties
from sklearn_window._engine.hazards.gap_fit import GapProblem
from sklearn_window._engine.hazards.gap_results import GapFit
from sklearn_window._engine.hazards.influence import CoxDerivatives
from sklearn_window._engine.hazards.risk_sets import RiskSets
from sklearn_window._helpers.typing import Array


def drift_statistics(
    problem: GapProblem, fit: GapFit, effects: list[Array]
) -> list[tuple[float, int]]:
    """A chi-square and its degrees of freedom for each set of places in the problem's point."""
    cox, rows = problem.cox, problem.rows
    point = np.append(
        fit.levels[: cox.n_bins], fit.estimates.values[fit.slopes] * problem.design.spread
    )
    state = problem.with_frailty(cox).at(point)
    plain = state.sets if isinstance(state, Frailties) else state
    clock = problem.times - np.average(problem.times, weights=cox.events)
    clock /= np.abs(clock).max() or 1.0
    first, second = (RiskSets(cox, point, plain.offset, clock**power) for power in (1, 2))
    # The drift's score, less the part that the fitted effects account for.
    tiny = 1e-10 * cox.size
    explained = first.hessian @ pinvh(plain.hessian, atol=tiny)
    score = first.gradient - explained @ plain.gradient
    variance = explained @ first.hessian - second.hessian
    if rows.subject is not None or rows.survey is not None:
        clusters = find_clusters(rows)
        totals = clusters.totals(
            CoxDerivatives(first).scores() - explained @ CoxDerivatives(plain).scores()
        )
        variance = (totals * clusters.copies) @ totals.T
    found = []
    for own in effects:
        inverse, rank = pinvh(variance[own][:, own], atol=tiny, return_rank=True)
        found.append((float(score[own] @ inverse @ score[own]), int(rank)))
    return found
