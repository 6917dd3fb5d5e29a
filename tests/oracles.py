"""Slow, plain versions of our formulas, from SciPy's distributions and quadrature."""

import numpy as np
from scipy import integrate, optimize

TIME_COLUMNS = ["duration", "age", "start", "stop", "window_start", "window_stop"]


def rescaled(y, factor, origin=0.0):
    y = y.copy()
    for name in y.columns.intersection(TIME_COLUMNS):
        y[name] = y[name] * factor + (0.0 if name in ("duration", "age") else origin)
    return y


def residual_sf(law, t):
    return integrate.quad(law.sf, t, law.support()[1], epsabs=0, epsrel=1e-12)[0] / law.mean()


def row_likelihood(law, duration, censoring, age=np.nan, duration_upper=np.nan, **_):
    running, ended = censoring in ("lc", "dc"), censoring in ("nc", "lc")
    if running and np.isnan(age):
        if not np.isnan(duration_upper):
            return residual_sf(law, duration) - residual_sf(law, duration_upper)
        return law.sf(duration) / law.mean() if ended else residual_sf(law, duration)
    age = np.nan_to_num(age)
    if not np.isnan(duration_upper):
        top = law.sf(age + duration) - law.sf(age + duration_upper)
    else:
        top = (law.pdf if ended else law.sf)(age + duration)
    return top / (law.mean() if running else law.sf(age))


def log_likelihood(law, y):
    """Rows of the four kinds with no ages, vectorised."""
    d = {kind: y.duration[y.censoring == kind].to_numpy() for kind in ("nc", "rc", "lc", "dc")}
    spans, counts = np.unique(d["dc"], return_counts=True)
    return (
        law.logpdf(d["nc"]).sum()
        + law.logsf(d["rc"]).sum()
        + (law.logsf(d["lc"]) - np.log(law.mean())).sum()
        + counts @ np.log([residual_sf(law, t) for t in spans])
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
