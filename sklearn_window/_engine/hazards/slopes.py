"""Cox's model with the age of an interval as its time axis."""

import numpy as np

from sklearn_window._engine.clusters import Clusters
from sklearn_window._engine.covariance import Covariance, estimate_covariance
from sklearn_window._engine.design import standardize
from sklearn_window._engine.hazards.influence import CoxDerivatives
from sklearn_window._engine.hazards.product_limit import Ranked
from sklearn_window._engine.hazards.risk_sets import PartialLikelihood, Runs
from sklearn_window._engine.newton import maximize
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array


def cox_likelihood(rows: Ranked, Z: Array, sample: Sample) -> tuple[PartialLikelihood, Array]:
    """Cox's likelihood with one bin, and which parameters are free: all but the gap effect."""
    ended, cuts = np.flatnonzero(rows.ended), np.column_stack([rows.first, rows.last])
    runs = Runs(cuts, len(rows.times), ended, rows.last[ended] - 1, np.zeros_like(ended))
    likelihood = PartialLikelihood(runs, Z, sample.weight, True, sample.frequency)
    return likelihood, np.arange(1 + Z.shape[1]) > 0


def fit_slopes(
    rows: Ranked, sample: Sample, clusters: Clusters, names: list[str], covariance: str
) -> tuple[Array, Array, Covariance, list[str]]:
    """The covariates' centre, the slopes, their covariance, and the names of any that diverged."""
    design = standardize(sample.X, sample.weight, names)
    likelihood, free = cox_likelihood(rows, design.Z, sample)
    bound = np.where(free, np.inf, 0.0)
    found = maximize(
        likelihood, np.zeros(len(bound)), lower=-bound, upper=bound, size=likelihood.size
    )
    diverged: list[str] = []
    if found.status != "converged":
        diverged = found.culprits(["", *names])
        covariance = "observed"  # Robust standard errors would hide that these are huge.
    vcov = estimate_covariance(
        covariance, found, clusters, lambda: CoxDerivatives(likelihood.at(found.point))
    )
    raw = np.eye(len(bound))[1:] / design.spread[:, None]
    return design.center, raw @ found.point, vcov.through(raw), diverged
