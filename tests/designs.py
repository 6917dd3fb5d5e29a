"""Small simulators that share no code with `sklearn_window.datasets`."""

import numpy as np

from sklearn_window.intervals import from_signal


def filmed(n_windows, period, pause, seed, n_frames=24, shape=1.4):
    """Weibull runs of scale 1 between exponential pauses, seen frame by frame after a long wait."""
    rng, count = np.random.default_rng(seed), int(3 * (60 + n_frames * period) / (0.9 + pause)) + 12
    spells = np.stack(
        [rng.weibull(shape, (n_windows, count)), rng.exponential(pause, (n_windows, count))], -1
    )
    changes = np.cumsum(spells.reshape(n_windows, -1), axis=1)
    ticks = rng.uniform(40, 60, (n_windows, 1)) + period * np.arange(n_frames)
    passed = np.array([np.searchsorted(row, at) for row, at in zip(changes, ticks, strict=True)])
    return from_signal(passed % 2 == 0, period=period, state=True)
