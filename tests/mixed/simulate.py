import numpy as np

from sklearn_window.datasets import make_windows
from sklearn_window.distributions import Exponential, Weibull


def drivers(count=30, clips=8, sd=0.4, *, length=6, dist=None, shift=0.0, pauses=0.0, seed=0):
    """`shift` is added to each clip's log scale; `pauses` is the effect's power on the pauses."""
    rng = np.random.default_rng(seed)
    effect = rng.normal(0, sd, count).repeat(clips)
    dist = (dist or (lambda scale: Weibull(1.4, scale)))(np.exp(effect + shift))
    other = Exponential(2 * np.exp(pauses * effect))
    y = make_windows(dist, other, n_windows=count * clips, length=length, random_state=rng)
    return y.assign(subject=y.window // clips, effect=effect[y.window])
