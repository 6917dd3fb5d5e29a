"""The probability of each state at later times, from the Markov renewal equation.

Time is cut into equal steps. Let Q[n] hold the probabilities that a visit to i lasts n steps and
leads to j, and first[n] the same for what is left of the current visit. The entries into the states
are then

    entries = first + entries * Q,   where * is a convolution,

which a Fourier transform turns into one small linear system for each frequency. The occupancy of a
state is the running sum of its entries less its exits. A length between two steps is shared between
them so as to keep its mean, and so the long-run shares are right however coarse the steps are.
"""

import numpy as np

from sklearn_window._engine.multistate.lengths import exact_lengths, log_survival_at
from sklearn_window._engine.multistate.result import MultiStateFit, StateFit, by_curve
from sklearn_window._engine.strata.rows import UNSEEN
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._rounded import whole_epochs

# One grid of steps serves the times down to this part of its horizon, which are 64 steps long.
_N_STEPS, _SHORTEST = 1024, 1 / 16
_MOST_EPOCHS = 16_384  # Up to so many, each epoch is a step and the result is exact.
_N_FINE = 600  # Further cuts in log time, for the lengths that are only a few steps.
_WRAPPED = 1e-8  # Damping leaves this much of what the transform wraps around.


def _step_masses(fit: StateFit, X: Array | None, age: float, step: float, count: int) -> Array:
    """Steps x next states, for the time that is left to a visit of this age."""
    ((code, _, X),) = by_curve(fit.durations, X, 1)
    masses = np.zeros((count + 2, fit.n_states))
    if code == UNSEEN:
        return np.nan * masses[:count]
    leaf, curve = fit.durations.leaves[code], fit.curves[code]
    earliest = 1e-5 * min(step, np.exp(curve.center))
    edges = np.union1d(step * np.arange(count + 1), np.geomspace(earliest, step * count, _N_FINE))
    log_survival = log_survival_at(leaf, X, age + edges, False).value
    middle = (edges[1:] + edges[:-1]) / 2
    visits = curve.visits(leaf, X, exact_lengths(leaf, age + middle, False))
    cells = curve.probabilities(fit.moves, visits)[:, 0]
    cells *= -np.diff(np.exp(log_survival - log_survival[0]))
    if epoch := fit.epoch:
        middle = epoch * np.ceil(middle / epoch)
    place, beyond = np.divmod(np.minimum(middle / step + 1e-12, count), 1.0)
    for state, own in zip(curve.destinations, cells, strict=True):
        for later, share in enumerate([1 - beyond, beyond]):
            masses[:, state] += np.bincount(place.astype(np.intp) + later, own * share, count + 2)
    return masses[:count]


def _on_steps(
    fit: MultiStateFit, X: Array | None, state: int, age: float, step: float, count: int
) -> Array:
    """Steps x states."""
    damping = _WRAPPED ** (np.arange(count) / (2 * count))[:, None]

    def transformed(member: StateFit, age: float) -> Array:
        return np.fft.rfft(_step_masses(member, X, age, step, count) * damping, 2 * count, axis=0)

    Q = np.stack([transformed(member, 0.0) for member in fit.members], axis=1)
    first = transformed(fit.members[state], age) if age else Q[:, state]
    entries = np.linalg.solve(np.eye(Q.shape[1]) - Q.swapaxes(1, 2), first[..., None])[..., 0]
    changes = entries * (1 - Q.sum(axis=2))
    changes[:, state] += 1 - first.sum(axis=1)
    return np.cumsum(np.fft.irfft(changes, axis=0)[:count] / damping, axis=0)


def occupancy(fit: MultiStateFit, X: Array | None, times: Array, state: int, age: float) -> Array:
    """States x times, for one row of `X` that has been in `state` for more than `age`."""
    now, epoch = np.eye(len(fit.members))[state], fit.members[0].epoch
    if epoch:
        times, age = whole_epochs(times, epoch), float(whole_epochs(np.array(age), epoch))
    found, left = np.tile(now, (len(times), 1)), (times > 0) & (times < np.inf)
    if np.isinf(times).any():
        found[np.isinf(times)] = fit.steady_shares(X)[0]
    while left.any():
        horizon = times[left].max()
        if epoch and horizon < epoch * _MOST_EPOCHS:
            steps = np.rint(times[left] / epoch).astype(np.intp)
            found[left] = _on_steps(fit, X, state, age, epoch, steps.max() + 1)[steps]
            break
        served, step = left & (times >= _SHORTEST * horizon), horizon / (_N_STEPS - 1)
        # Sharing between steps rounds the lengths off, so a step's value is that half a step on.
        grid = step * (np.arange(_N_STEPS) + 0.5)
        for j, values in enumerate(_on_steps(fit, X, state, age, step, _N_STEPS).T):
            found[served, j] = np.interp(times[served], grid, values)
        left &= ~served
    return np.clip(found.T, 0.0, 1.0)
