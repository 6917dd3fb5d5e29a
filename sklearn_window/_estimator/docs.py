"""The parts of the estimators' docstrings that they share."""

import re
from textwrap import dedent, indent
from typing import TypeVar

_Estimator = TypeVar("_Estimator", bound=type)

_PARTS = {
    "rows": """
        intervals : {"all", "first"}, default "all"
            Fit every row, or the first in each window. "all" stays consistent when neighbouring
            intervals are dependent; "first" needs them to be independent.""",
    "covariance": """
        covariance : {"auto", "observed", "sandwich", "jackknife"}, default "auto"
            "observed" takes the rows as independent. The other two allow for dependence within a
            window or a subject, and for survey weights; the jackknife also when there are few.
            "auto" is robust from five clusters on, if they hold several rows or survey weights.""",
    "resolution": """
        resolution : float or "exact", optional
            The frame period, when durations are counts of frames. By default times are read as
            exact, with a warning if they lie on a lattice that matters; "exact" is silent.""",
    "shape_features": """
        shape_features : list of names or positions, optional
            Covariates that act on the shape too: it is multiplied by `exp(x @ shape_coef_)`.
            Their effects are reported as `shape:<name>`.""",
    "alpha": """
        alpha : float, default 0
            A ridge penalty: `alpha / 2` times the sum of the squared effects of the standardised
            covariates is taken off the mean log-likelihood per row. Aliased and separating
            columns then fit. Limits become credible intervals, under a normal prior on each of
            those effects with variance `1 / (alpha * rows)`.""",
    "onset_trend": """
        onset_trend : float, "estimate" or "any", default 0
            How the rate of onsets changed before each window: not at all, or as `exp(r * t)` for a
            number r. "estimate" finds r, and needs window edges and every row of each window.
            "any" assumes nothing: running rows of known age are left-truncated, and the others
            are left out.""",
    "counted_onsets": """
        onset_trend : 0 or "any", default 0
            0 takes the process as stationary. With "any", running rows of known age are
            left-truncated, and the others are left out.""",
    "formula": """
        formula : str, optional
            The right-hand side of a model formula, such as `"road * night + bs(speed, df=4)"`. It
            reads the columns of `X`, or of the table if that is given alone.""",
    "strata": """
        strata : str or list of str, optional
            Columns of `X`, or else of the table. Each of their levels gets a curve of its own,
            and the effects of any covariates are shared. Predictions read the columns from `X`.
            `strata_` lists the levels, and `distribution_` has a row for each.""",
    "shape": """
        shape_ : float
            The shape where all covariates are zero.
        shape_coef_ : ndarray
            The effect of each of `shape_features` on the log shape, in the order of `X`.""",
    "scale": """
        scale_ : float
            The scale where all covariates are zero.""",
    "attributes": """
        coef_ : ndarray
            The effect of each covariate on the log scale: durations stretch by `exp(X @ coef_)`.
        distribution_ : Distribution
            The fitted distribution, where all covariates are zero.
        params_, standard_errors_ : Series
            The estimates and their standard errors, by name. `summary()` adds limits.
        covariance_ : DataFrame
            Their covariance.
        covariance_type_ : {"observed", "sandwich", "jackknife"}
            The kind that was used.
        log_likelihood_, aic_, bic_ : float
            Without any penalty. The criteria count the parameters that a penalty leaves free.
        counts_ : dict
            The rows fitted, by censoring kind, counted with their weights.
        checks_ : DataFrame
            The tests of the model's assumptions: `pvalue`, `failed` and `advice`.
        converged_ : bool
            Whether the search ended at a maximum.
        n_iter_ : int
            Its number of Newton steps.""",
    "curve": """
        distribution_ : Distribution
            The fitted distribution.
        horizon_ : float
            Beyond this time the curves are NaN. It is infinite if the distribution is known
            throughout.
        counts_ : dict
            The rows fitted, by censoring kind, counted with their weights.""",
    "masses": """
        log_likelihood_ : float
            At the maximum, with masses in the place of densities. So it cannot be compared with
            a family's; `score` can.
        optimality_gap_ : float
            The largest relative violation of the conditions for a maximum.
        converged_ : bool
            Whether that is below 1e-9.
        n_iter_ : int
            The number of steps that the search took.""",
    "frames_seen": """
        resolution : float or "exact", optional
            The frame period, when durations are counts of frames. The distribution is then that of
            the runs that are seen, and `score` is the probability of the frame counts. By default
            times are read as exact, with a warning if they lie on a lattice that matters.""",
    "running": """
        running : {"drop", "fresh", "censored"}, default "drop"
            What to do with rows that were already running at an unknown age: leave them out,
            which is valid but wasteful; pretend that they began when the window opened; or take
            them as right-censored at the length seen.""",
    "windows": """
        Rootzén, H. and Zholud, D. Tail estimation for window censored processes. Technometrics,
        2015.""",
    "renewals": """
        Keiding, N. and Gill, R. D. Estimation of the time between repeated events under different
        sampling patterns.""",
    "gap_times": """
        Teräväinen, T. (2014). Semiparametric estimation of a gaptime-associated hazard function.
        PhD thesis, Columbia University.""",
    "residuals": """
        Momma, M. Intercepted sampling and residual lifetimes.""",
}


def documented(cls: _Estimator) -> _Estimator:
    """Replace each line such as `{rows, alpha}` in a class's docstring with those parts."""
    lines = []
    for line in (cls.__doc__ or "").split("\n"):
        text = line.lstrip()
        if re.fullmatch(r"\{[a-z_, ]+\}", text):
            parts = (dedent(_PARTS[name]).strip("\n") for name in text[1:-1].split(", "))
            line = indent("\n".join(parts), line[: -len(text)])
        lines.append(line)
    cls.__doc__ = "\n".join(lines)
    return cls
