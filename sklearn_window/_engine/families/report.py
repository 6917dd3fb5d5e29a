"""From the maximum of one duration model to its named estimates.

The search works with standardised covariates. A user reads the parameters where all covariates are
zero, and each slope per unit of its covariate.
"""

from dataclasses import replace

import numpy as np

from sklearn_window._engine.confidence import Estimates, warn_singleton_effects
from sklearn_window._engine.covariance import Covariance
from sklearn_window._engine.design import RIDGE_NOTE
from sklearn_window._engine.families.epochs import epoch_of
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.model import Diagnosis
from sklearn_window._helpers.warn import warn

# With a standard error this large on the log scale, the 95% limits are a factor 100,000 apart.
_VAGUE = 3.0
_LARGEST_LOG = 700.0  # Of a float.


def report_family(objective: Objective, diagnosis: Diagnosis, vcov: Covariance) -> FamilyFit:
    model, design, layout = objective.model, objective.design, objective.layout
    maximum, own = diagnosis.maximum, model.sampling.parameters
    point, core, first_slope = maximum.point, layout.n_core, layout.n_values
    if model.effects.alpha and layout.column:
        vcov = replace(vcov, note=", ".join(filter(None, [vcov.note, RIDGE_NOTE])))
    raw = layout.at(-design.center / design.spread)
    raw[core:] /= np.append([each.unit for each in own], design.spread[layout.column])[:, None]
    at_zero = raw[:core] @ point
    if layout.column:
        raw[first_slope:] = model.describe_slopes(at_zero) @ raw[first_slope:]
    names, links, values, slope = model.describe(at_zero)
    if epoch := epoch_of(model.sampling):
        pairs = zip(names, links, strict=True)
        links = [
            f"epochs of {epoch!r}" if name.endswith("median") else link for name, link in pairs
        ]
    jacobian = np.vstack([slope @ raw[:core], raw[core:]])
    # What rests on held parameters alone was not estimated, and has no standard error.
    estimated = np.count_nonzero(jacobian[:, objective.lower < objective.upper], axis=1) > 0
    estimates = Estimates(
        names + model.names[core:],
        links + [each.link for each in own] + ["identity"] * len(layout.column),
        np.concatenate([values, raw[core:] @ point]),
        vcov.through(jacobian).without(~(estimated & diagnosis.has_covariance)),
    )
    warn_singleton_effects(estimates)
    variances = vcov.inverse_information.diagonal() * diagnosis.has_covariance
    wide = [model.names[j] for j in np.flatnonzero(variances > _VAGUE**2)]
    if vague := [name for name in wide if not model.may_be_vague(name)]:
        warn(
            f"The data barely determine {vague}: the confidence intervals span many orders of "
            "magnitude. More intervals that end inside their windows are needed."
        )
    elif abs(at_zero[0]) > _LARGEST_LOG:
        warn(
            f"scale_ refers to covariates of zero, where it is exp({at_zero[0]:.4g}) and beyond "
            "the range of floats. Predictions are not affected; centre X to read it."
        )
    return FamilyFit(
        family=model.family,
        point=point,
        shapes=model.shapes(point[1:core]),
        center=design.center,
        spread=design.spread,
        vcov=vcov if diagnosis.has_covariance else None,
        estimates=estimates,
        jacobian=jacobian,
        log_likelihood=float(maximum.value),
        converged=maximum.status == "converged",
        n_iter=maximum.n_iter,
        on_bound=diagnosis.on_bound,
        shaped=list(model.effects.shaped),
        targets=list(model.effects.targets),
        held=np.flatnonzero(objective.lower == objective.upper).tolist(),
        n_sampling=len(own),
        epoch=epoch,
    )
