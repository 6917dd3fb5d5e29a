"""A process whose durations depend on the next state, and its paths drawn one visit at a time."""

import numpy as np
import pandas as pd

from sklearn_window.datasets import make_states
from sklearn_window.distributions import Gamma, LogNormal, Weibull

LAWS = {
    "a": {"b": LogNormal(0.6, 0.5), "c": LogNormal(0.6, 1.5)},
    "b": dict.fromkeys("ac", Weibull(0.8, 1.0)),
    "c": {"a": Gamma(3, 0.3)},
}
MOVES = pd.DataFrame([[0, 0.6, 0.4], [0.7, 0, 0.3], [1, 0, 0]], list(LAWS), list(LAWS))


def windows(n_windows=200, length=3, seed=0):
    y = make_states(LAWS, MOVES, n_windows=n_windows, length=length, random_state=seed)
    return y.assign(x=np.sin(2.0 * y.window), group=np.where(y.window % 3, "u", "v"))


def true_means():
    return np.array([sum(MOVES.loc[i, j] * law.mean() for j, law in LAWS[i].items()) for i in LAWS])


def true_rates():
    visits = np.linalg.matrix_power(MOVES.to_numpy(), 200)[0]
    return visits / (visits @ true_means())


def paths(state, age, times, count, rng):
    """The proportion of paths in each state, as states x times."""
    names, found = list(LAWS), np.zeros((3, len(times)))

    def visits(states):
        following = (rng.uniform(size=(len(states), 1)) > MOVES.to_numpy().cumsum(1)[states]).sum(1)
        lengths = np.empty(len(states))
        for i, j in np.argwhere(MOVES.to_numpy()):
            own = (states == i) & (following == j)
            lengths[own] = LAWS[names[i]][names[j]].rvs(own.sum(), rng)
        return lengths, following

    lengths, following = visits(np.full(count, names.index(state)))
    stop, following = lengths[lengths > age] - age, following[lengths > age]
    start, states = np.zeros(len(stop)), np.full(len(stop), names.index(state))
    while start.min() <= max(times):
        for k, time in enumerate(times):
            found[:, k] += np.bincount(states[(start <= time) & (time < stop)], minlength=3)
        states, start, (lengths, following) = following, stop, visits(following)
        stop = start + lengths
    return found / len(stop)
