"""Slow, plain versions of our formulas, from SciPy's distributions and quadrature."""

import numpy as np
from scipy import integrate, optimize

TIME_COLUMNS = ["duration", "age", "start", "stop", "window_start", "window_stop"]


def rescaled(y, factor, origin=0.0):
    y = y.copy()
    for name in y.columns.intersection(TIME_COLUMNS):
        y[name] = y[name] * factor + (0.0 if name in ("duration", "age") else origin)
    return y


def residual_sf(dist, t):
    return integrate.quad(dist.sf, t, dist.support()[1], epsabs=0, epsrel=1e-12)[0] / dist.mean()


def row_likelihood(dist, duration, censoring, age=np.nan, duration_upper=np.nan, **_):
    running, ended = censoring in ("lc", "dc"), censoring in ("nc", "lc")
    if running and np.isnan(age):
        if not np.isnan(duration_upper):
            return residual_sf(dist, duration) - residual_sf(dist, duration_upper)
        return dist.sf(duration) / dist.mean() if ended else residual_sf(dist, duration)
    age = np.nan_to_num(age)
    if not np.isnan(duration_upper):
        top = dist.sf(age + duration) - dist.sf(age + duration_upper)
    else:
        top = (dist.pdf if ended else dist.sf)(age + duration)
    return top / (dist.mean() if running else dist.sf(age))


def log_likelihood(dist, y):
    """Rows of the four kinds with no ages, vectorised."""
    d = {kind: y.duration[y.censoring == kind].to_numpy() for kind in ("nc", "rc", "lc", "dc")}
    spans, counts = np.unique(d["dc"], return_counts=True)
    return (
        dist.logpdf(d["nc"]).sum()
        + dist.logsf(d["rc"]).sum()
        + (dist.logsf(d["lc"]) - np.log(dist.mean())).sum()
        + counts @ np.log([residual_sf(dist, t) for t in spans])
    )


def argmax(function, start):
    options = {"xatol": 1e-8, "fatol": 1e-10}
    return optimize.minimize(lambda p: -function(p), start, method="Nelder-Mead", options=options).x


def jacobian(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.array([(function(point + s) - function(point - s)) / (2 * step) for s in steps])


def assert_derivatives(objective, point, tolerance=1e-6):
    _, gradient, hessian = objective(point)
    for exact, part in (gradient, 0), (hessian, 1):
        numerical = jacobian(lambda p, part=part: np.asarray(objective(p)[part]), point)
        np.testing.assert_allclose(exact, numerical, atol=tolerance * max(np.abs(exact).max(), 1.0))


def likelihood_of(model, X, y=None):
    """A plain family's likelihood on these rows, without a fit."""
    rows, sampling = model._prepared(model._read(X, y, reset=True))
    return model._model(model, sampling).objective(rows)
