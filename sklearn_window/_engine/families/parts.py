"""Families whose parameters are a part of a larger model's."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from sklearn_window._engine.confidence import Estimates
from sklearn_window._engine.covariance import Covariance
from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.strategy import Diagnosis
from sklearn_window._engine.newton import Maximum
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window.exceptions import NoEstimateError


def diagnose_part(
    problem: Problem, found: Maximum, own: slice, alone: float, where: str = ""
) -> Diagnosis:
    """The family's verdict on its own parameters. A failure elsewhere is not held against it.

    `alone` is the maximum of the family by itself, which it may hold against simpler distributions.
    """
    size = np.abs(found.direction)
    part = replace(
        found,
        point=found.point[own],
        value=alone if np.isfinite(found.value) else found.value,
        hessian=found.hessian[own, own],
        free=found.free[own],
        direction=found.direction[own],
        status="converged" if size[own].max() < 0.2 * size.max() else found.status,
    )
    try:
        with collect_warnings() as messages:
            diagnosis = problem.diagnose(part)
    except NoEstimateError as error:
        raise NoEstimateError(f"{where}{error}") from None
    for message in messages:
        warn(where + message)
    return diagnosis._replace(found=replace(diagnosis.found, value=found.value))


def join_estimates(members: list[FamilyFit], prefixes: list[str], vcov: Covariance) -> Estimates:
    """The members' estimates in one list. `vcov` are those of their points, side by side."""
    parts = [member.estimates for member in members]
    joined = vcov.through(block_diag(*(member.jacobian for member in members)))
    invalid = np.concatenate([np.isinf(part.vcov.covariance.diagonal()) for part in parts])
    return Estimates(
        [
            prefix + name
            for prefix, part in zip(prefixes, parts, strict=True)
            for name in part.names
        ],
        [link for part in parts for link in part.links],
        np.concatenate([part.values for part in parts]),
        replace(joined, covariance=joined.covariance + np.diag(np.where(invalid, np.inf, 0.0))),
    )
