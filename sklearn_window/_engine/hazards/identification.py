"""Which effects the risk sets cannot tell from the calendar or from each other."""

import numpy as np

from sklearn_window._engine.hazards.risk_sets import PartialLikelihood, RiskSets
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.exceptions import NoEstimateError


def is_informative(sets: RiskSets) -> bool:
    """Whether these risk sets clearly identify every coefficient."""
    bins = sets.rows.n_bins
    information = -sets.hessian[bins:, bins:]
    finite = np.isfinite(information).all()
    return bool(finite and np.linalg.eigvalsh(information)[0] > 1e-6 * sets.rows.size)


def require_information(
    cox: PartialLikelihood, edges: Array, flat: bool, features: list[str], ridge: Array
) -> None:
    """An effect is identified only by risk sets in which it differs between units, or by a prior.

    `ridge` holds the prior precisions of the parameters that follow the bins of known age.
    """
    size, zero = len(edges) + 1, np.zeros(len(cox.observed))
    information = np.diag(np.append(np.zeros(size), ridge)) - cox.at(zero).hessian
    tiny = min(1e-10 * cox.size, ridge[ridge > 0].min(initial=np.inf) / 2)
    keep = np.delete(np.arange(len(zero)), size - 1 if flat else slice(size))
    strengths, axes = np.linalg.eigh(information[keep][:, keep])
    unidentified = keep[np.abs(axes[:, strengths < tiny]).max(axis=1, initial=0.0) > 1e-4]
    one_age = size > 1 and information.diagonal()[:size].max() < 1e-10 * cox.size
    message = (
        "The gap effect cannot be identified: at every event, all units at risk are of one "
        "age (in one bin), so it cannot be told from the calendar. Use n_bins=1."
    )
    if one_age and not flat:
        warn(f"{message} The result only repeats the prior.")
    elif one_age:
        raise NoEstimateError(message)
    if np.any(unidentified >= cox.n_bins):
        names = [features[j - cox.n_bins] for j in unidentified if j >= cox.n_bins]
        raise NoEstimateError(
            f"The effect of {names} cannot be identified: among the units at risk together it is "
            "constant, or aliased with other covariates, the strata or the gap. Drop it."
        )
    if np.any(unidentified >= size):
        raise NoEstimateError(
            "The risk at an unknown age cannot be identified: such rows are never at risk "
            "together with rows of known age. Use unknown_age='drop', or n_bins=1."
        )
    if len(unidentified):
        empty = np.flatnonzero(cox.exposure[:, :size].sum(axis=0) == 0)
        ends = np.concatenate([[0.0], edges, [np.inf]])
        shown = ", ".join(
            f"({ends[j]:g}, {ends[j + 1]:g}]" for j in (empty if len(empty) else unidentified)[:5]
        )
        why = "is empty at every event" if len(empty) else "never shares a risk set with the rest"
        raise NoEstimateError(
            f"The gap effect cannot be identified: the bin {shown} {why}. Change bin_edges, or "
            "use a smoothing prior."
        )
