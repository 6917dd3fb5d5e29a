"""How well a fitted hazard predicts which of the units at risk has each event."""

from dataclasses import replace

import numpy as np

from sklearn_window._engine.hazards.gap_results import GapEffects
from sklearn_window._engine.hazards.gaps import Fleet, event_runs, members, usable_rows
from sklearn_window._engine.hazards.risk_sets import PartialLikelihood, RiskSets, Runs
from sklearn_window._engine.hazards.units import find_units, mean_frailty
from sklearn_window._helpers.arrays import expand_ranges, keyed
from sklearn_window._helpers.typing import Array

_MAX_UPDATES, _MAX_CELLS = 64, 20_000_000


def event_gains(sample: Fleet, edges: Array, fit: GapEffects, coef: Array, efron: bool) -> Array:
    """By row: its event's partial log-likelihood less that of no effect, among rows of known age.

    All models are thus scored on the same events, whichever rows they were fitted to.
    """
    gains = np.zeros(len(sample))
    unknown_age = fit.unknown_age_of_new_rows if fit.variance else "drop"
    rows = replace(sample, labels=np.arange(len(sample))).take(sample.weight > 0)
    rows = usable_rows(rows, edges, unknown_age)
    known = ~sample.ageless[rows.labels]
    if not np.any(rows.ended & known):
        return gains
    separate = unknown_age == "separate"
    runs, times = event_runs(rows, edges, separate)
    linear = np.zeros(len(rows)) if rows.X is None else (rows.X - fit.center) @ coef
    point, owner = fit.levels if separate else fit.log_psi, np.arange(len(rows))
    if fit.variance:
        owner, runs = _split(runs, rows.n_windows)
    weight, frequency = rows.weight[owner], rows.frequency[owner]
    cox = PartialLikelihood(runs, np.empty((len(owner), 0)), weight, efron, frequency)
    offset = linear[owner]
    if fit.variance:
        offset = _add_frailties(cox, point, offset, rows, owner, runs, times, fit)
        cox = cox.changed(kept=known[owner] * 1.0)
    gain = RiskSets(cox, point, offset).event_terms() - RiskSets(cox, 0 * point).event_terms()
    events = owner[runs.event_rows]
    # Risks beyond the range of floats come from a fit that ran away.
    gains[rows.labels[events]] = np.where(
        known[events], np.where(np.isfinite(gain), gain, -np.inf), 0
    )
    return gains


def _split(runs: Runs, n_units: int) -> tuple[Array, Runs]:
    """The rows cut at the times when frailties are brought up to date, and each piece's row."""
    cuts, most = runs.cuts, np.clip(_MAX_CELLS // (n_units * runs.cuts.shape[1]), 4, _MAX_UPDATES)
    strata = members(runs.strata, runs.n_periods).values()
    knots = np.concatenate([*(own[:: -(-len(own) // most)] for own in strata), [runs.n_periods]])
    first = np.searchsorted(knots, cuts[:, 0], side="right") - 1
    last = np.where(cuts[:, -1] > cuts[:, 0], np.searchsorted(knots, cuts[:, -1]), first)
    owner, piece = expand_ranges(first, last)
    cuts = np.clip(cuts[owner], knots[piece, None], knots[piece + 1, None]).astype(np.int32)
    return owner, replace(runs, cuts=cuts, event_rows=np.cumsum(last - first)[runs.event_rows] - 1)


def _add_frailties(
    cox: PartialLikelihood,
    point: Array,
    linear: Array,
    rows: Fleet,
    owner: Array,
    runs: Runs,
    times: Array,
    fit: GapEffects,
) -> Array:
    """The log risks with each unit's mean frailty given its past, so that no event sees itself.

    The baseline comes from these rows. It and the frailties depend only on each other's past, so
    a few rounds solve for both.
    """
    units = find_units(rows, by=fit.frailty_by)
    unit, copies = units.of_row[owner], units.weight[units.of_row[owner]]
    ends = keyed(unit, times[runs.cuts[:, -1] - 1])
    order = np.argsort(ends)
    since = np.searchsorted(unit[order], unit)
    until = np.searchsorted(ends[order], keyed(unit, times[runs.cuts[:, 0]]))

    def earlier(values: Array) -> Array:
        sums = np.append(0.0, np.cumsum((values / copies)[order]))
        return sums[until] - sums[since]

    events = earlier(np.bincount(cox.event_rows, cox.event_weight, len(owner)))
    frailty = np.ones(len(owner))
    for _ in range(4):
        expected = RiskSets(cox, point, linear + np.log(frailty)).row_expected / frailty
        frailty = mean_frailty(fit.variance, events, np.maximum(earlier(expected), 0.0))
    return linear + np.log(frailty)
