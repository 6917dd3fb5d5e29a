"""Gradient-boosted trees for the log scale of a family."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from sklearn_window._engine.boosting.covariates import AVERAGE, with_codes
from sklearn_window._engine.boosting.fit import Options, fit_boosted, held_out
from sklearn_window._engine.boosting.linear import Problem
from sklearn_window._engine.boosting.result import BoostedFit, import_lightgbm
from sklearn_window._engine.clusters import count_codes, find_clusters
from sklearn_window._engine.families.model import FamilyModel
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.pieces import joined
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window._helpers.options import check_count, check_number, make_generator
from sklearn_window._helpers.typing import Array, Seed
from sklearn_window._helpers.warn import collect_warnings
from sklearn_window.boosting._constraints import (
    find_categories,
    interaction_sets,
    monotonic_signs,
    most_bins,
)
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.parametric._members import FamilyWrapper

_MOST_LEAVES = 131_072  # LightGBM's limit.


@documented
class WindowGradientBoosting(FamilyWrapper):
    """Gradient-boosted trees for the log scale of a family, under length bias and censoring.

    It starts from the family's linear model, shrunk if the covariates are many, and adds trees for
    as long as they improve the likelihood of held-out clusters. So where the truth is linear it
    stays linear. LightGBM grows the trees; it is the extra `boosting`. Covariates may be missing;
    if no training row lacked one, a missing value counts as its average. There are no standard
    errors.

    Parameters
    ----------
    family : estimator, default `WindowWeibull()`
        Any family, but not `WindowSpline`. Its options hold here too, among them `resolution` and
        `onset_trend`.
    boost_shape : bool, default False
        Whether trees also move the family's first shape. Mixtures and phase-type distributions
        cannot have this.
    learning_rate : float, default 0.1
        The factor by which each tree is shrunk. Before that, a leaf's value is at most 1 in size.
    max_iter : int, default 1000
        The most rounds of boosting.
    max_leaf_nodes : int or None, default 8
    max_depth : int, optional
    min_samples_leaf : int, default 20
        Rows count by their information, relative to the average in the node that is split.
    l2_regularization : float, default 10
        A leaf's value is shrunk as if it held so many more rows with no effect.
    max_features : float, default 1
        The proportion of the covariates from which each split chooses. A category is one.
    max_bins : int, default 255
        The most bins of a number, besides one for missing values.
    categorical_features : "from_dtype" or list of names, positions or flags, default "from_dtype"
        Columns of numbers that are the codes of a category. Category dtypes always count.
    monotonic_cst : dict by name, or list, optional
        1 if durations must not fall as a covariate rises, -1 for the reverse, and else 0. It
        constrains the scale, so it cannot be combined with `boost_shape`. Only one term of a
        formula may read that covariate.
    interaction_cst : "pairwise", "no_interactions" or list of lists of covariates, optional
        The covariates that may meet in one branch of a tree, or in a term of the formula.
    early_stopping : bool or "auto", default "auto"
        Whether to hold out whole clusters, and stop when their score no longer rises. "auto" does.
    validation_fraction : float, default 0.1
        The proportion of the clusters held out.
    n_iter_no_change : int, default 50
        Stop after so many rounds without a gain. The score can stall for dozens of rounds before
        the trees find an interaction.
    tol : float, default 1e-4
        The least gain in the mean log-likelihood that counts.
    verbose : int, default 0
        From 1, show a progress bar.
    random_state : int or Generator, default 0
    {formula}

    Attributes
    ----------
    n_iter_ : int
        The rounds of boosting that were run.
    best_iter_ : int
        The rounds that were kept. It is 0 if the linear model could not be improved.
    train_score_, validation_score_ : ndarray
        The mean log-likelihood per row before each round, of the training rows and of those held
        out. The second is empty without early stopping.
    distribution_ : Distribution
        Where all covariates are zero.
    counts_ : dict
        The rows fitted, by censoring kind.

    See Also
    --------
    WindowWeibull : The linear model, with confidence intervals.
    sklearn_window.model_selection.compare_models : Tells whether the trees predict better.

    Examples
    --------
    Durations are three times as long at either end of a covariate's range:

    >>> import numpy as np
    >>> from sklearn_window import WindowGradientBoosting, distributions
    >>> X = np.random.default_rng(0).uniform(-2, 2, (3000, 1))
    >>> durations = distributions.Weibull(4, np.where(abs(X[:, 0]) > 1, 3, 1)).rvs(random_state=0)
    >>> fit = WindowGradientBoosting().fit(X, durations)
    >>> print(fit.predict_distribution([[-1.5], [0], [1.5]]).scale.round())
    [3. 1. 3.]
    """

    _allows_missing = _fits_epochs = True
    _result: BoostedFit

    def __init__(
        self,
        family: FamilyEstimator | None = None,
        *,
        boost_shape: bool = False,
        learning_rate: float = 0.1,
        max_iter: int = 1000,
        max_leaf_nodes: int | None = 8,
        max_depth: int | None = None,
        min_samples_leaf: int = 20,
        l2_regularization: float = 10.0,
        max_features: float = 1.0,
        max_bins: int = 255,
        categorical_features: str | Sequence[str | int] | None = "from_dtype",
        monotonic_cst: Mapping[str, int] | Sequence[int] | None = None,
        interaction_cst: str | Sequence[Iterable[str | int]] | None = None,
        early_stopping: bool | str = "auto",
        validation_fraction: float = 0.1,
        n_iter_no_change: int = 50,
        tol: float = 1e-4,
        verbose: int = 0,
        random_state: Seed = 0,
        formula: str | None = None,
    ) -> None:
        self.family = family
        self.boost_shape = boost_shape
        self.learning_rate = learning_rate
        self.max_iter = max_iter
        self.max_leaf_nodes = max_leaf_nodes
        self.max_depth = max_depth
        self.min_samples_leaf = min_samples_leaf
        self.l2_regularization = l2_regularization
        self.max_features = max_features
        self.max_bins = max_bins
        self.categorical_features = categorical_features
        self.monotonic_cst = monotonic_cst
        self.interaction_cst = interaction_cst
        self.early_stopping = early_stopping
        self.validation_fraction = validation_fraction
        self.n_iter_no_change = n_iter_no_change
        self.tol = tol
        self.verbose = verbose
        self.random_state = random_state
        self.formula = formula

    def _tree_options(self, signs: Array, n_rows: int, rng: np.random.Generator) -> dict[str, Any]:
        leaves, depth = (
            check_count(name, _MOST_LEAVES if value is None else value, low, _MOST_LEAVES)
            for name, value, low in [
                ("max_leaf_nodes", self.max_leaf_nodes, 2),
                ("max_depth", self.max_depth, 1),
            ]
        )
        leaf_size = check_count("min_samples_leaf", self.min_samples_leaf, 1, 10**9)
        options = {
            "objective": "none",
            "num_class": 1 + bool(self.boost_shape),
            "learning_rate": check_number(
                "learning_rate", self.learning_rate, 0, 1, closed="right"
            ),
            # LightGBM takes memory for every leaf that it is allowed, and histograms for each.
            "num_leaves": min(leaves, 2**depth, 2 + n_rows // leaf_size),
            "histogram_pool_size": 256,  # Megabytes.
            "max_depth": depth,
            "min_data_in_leaf": leaf_size,
            # By default a split of a category needs 100 rows, skips levels with fewer than 10, and
            # has a further penalty of 10.
            "min_data_per_group": leaf_size,
            "cat_smooth": min(leaf_size, 10),
            "cat_l2": 0.0,
            "lambda_l2": check_number("l2_regularization", self.l2_regularization, closed="left"),
            "feature_fraction_bynode": check_number(
                "max_features", self.max_features, 0, 1, closed="right"
            ),
            # The columns are bins already, and LightGBM must keep them, with one more for NaN.
            "max_bin": 256,
            "min_data_in_bin": 1,
            "bin_construct_sample_cnt": 50_000,
            "max_delta_step": 1.0,
            "feature_pre_filter": False,
            "seed": int(rng.integers(2**31 - 1)),
            "deterministic": True,
            "force_col_wise": True,
            "verbosity": -1,
        }
        if signs.any():
            if self.boost_shape:
                raise ValueError(
                    "monotonic_cst constrains the scale, but with boost_shape=True the shape moves "
                    "the mean and quantiles too. Use only one of them."
                )
            options["monotone_constraints"] = signs.tolist()
        if sets := interaction_sets(self, self.interaction_cst):
            options["interaction_constraints"] = sets
        return options

    def _validation(self, sample: Sample, clusters: Array, rng: np.random.Generator) -> Array:
        if self.early_stopping not in ("auto", True, False):
            raise ValueError(
                f"early_stopping={self.early_stopping!r} is not known. Use 'auto', True or False."
            )
        fraction = check_number("validation_fraction", self.validation_fraction, 0, 1)
        if not self.early_stopping:
            return np.zeros(len(sample), bool)
        if count_codes(clusters) < 2:
            raise ValueError(
                "Early stopping holds out whole clusters, but the table has 1 sample of a window "
                "or subject. Drop the column 'window' if its rows are independent, or pass "
                "early_stopping=False."
            )
        return held_out(clusters, fraction, rng)

    def _check_boost_shape(self, model: FamilyModel) -> None:
        if self.boost_shape not in (True, False):
            raise ValueError(f"boost_shape={self.boost_shape!r} is not known. Use True or False.")
        if self.boost_shape and not model.shape_names:
            raise ValueError(
                f"boost_shape=True has nothing to act on, since {self.family!r} has no shape. "
                "Leave it out."
            )
        if self.boost_shape and not model.is_single:
            raise ValueError(
                f"boost_shape=True moves one shape, but {self.family!r} is made of several parts "
                "and no one parameter sets its spread. Leave boost_shape out, or use a single "
                "family such as WindowWeibull() or WindowGeneralizedGamma()."
            )

    def _fit(self, sample: Sample) -> None:
        from tqdm import tqdm

        import_lightgbm()
        if sample.X is None:
            raise ValueError(
                "WindowGradientBoosting needs covariates to split on. Call fit(X, table), or give "
                "a formula; without covariates, fit the family alone."
            )
        rows, sampling = self._prepared(sample)
        model = self._family()._with_covariates(self, sampling)
        if model.is_smooth:
            raise ValueError(
                "family cannot be a WindowSpline, whose knots and smoothness are chosen for a "
                "linear model and would not suit the trees. For a flexible distribution use "
                "WindowGeneralizedGamma() or WindowMixture."
            )
        if model.effects.shaped:
            raise ValueError(
                f"family={self.family!r} names covariates for a shape or a weight, but here trees "
                "find the effects. Leave them out, and use boost_shape=True."
            )
        self._check_boost_shape(model)
        counts, rows = rows.counts(), joined(rows)
        categories = find_categories(self, self.categorical_features, rows)
        signs = monotonic_signs(self, self.monotonic_cst, categories)
        # Whatever is drawn at random, here or in LightGBM, is drawn by position. So the rows and
        # the clusters are first put in an order that depends only on what they hold.
        rows = replace(rows, X=with_codes(np.asarray(rows.X), categories))
        order, clusters = np.lexsort((_marks(rows), rows.total)), _clusters(rows)
        problem, rng = Problem(model, rows.take(order)), make_generator(self.random_state)
        rounds = range(check_count("max_iter", self.max_iter, 1, 1_000_000))
        if not isinstance(verbose := self.verbose or 0, Real | np.bool_):
            raise ValueError(f"verbose={verbose!r} is not valid. Use 0, or 1 for a progress bar.")
        with tqdm(rounds, disable=bool(verbose < 1), unit="round") as progress:
            options = Options(
                self._tree_options(signs, len(rows), rng),
                progress,
                check_count("n_iter_no_change", self.n_iter_no_change),
                check_number("tol", self.tol, closed="left"),
                signs,
                categories,
                most_bins(self, check_count("max_bins", self.max_bins, 2, 255), categories),
            )
            validation = self._validation(rows, clusters, rng)[order]
            self._result, history = fit_boosted(problem, validation, clusters[order], options, rng)
        self.n_iter_, self.best_iter_, self.train_score_, self.validation_score_ = history
        self.counts_ = counts

    def _average_row(self, X: Array, weight: Array) -> Array:
        row = super()._average_row(X, weight)
        row[[each.columns[0] for each in self._result.categories if each.is_coded]] = AVERAGE
        return row

    def _fitted_sampling(self) -> SamplingModel:
        return self._sampling().at(self._result.sampling)

    def _review(self, sample: Sample) -> None:
        """What a fit can overlook lies in the durations, so the family alone looks for it."""
        rows = replace(sample, X=None)
        with suppress(NoEstimateError):
            with collect_warnings():
                alone = clone(self._family()).set_params(alpha=0.0)
                alone.n_features_in_ = 0
                if clock := getattr(self._settings(), "_clock_", None):
                    alone._clock_ = clock
                alone._fit(rows)
            alone._review(rows)


def _marks(sample: Sample) -> Array:
    """A number that tells apart rows of equal length, whatever the covariates' origins."""
    marks = np.zeros(len(sample))
    covariates = np.empty(0) if sample.X is None else sample.X.T
    for j, column in enumerate([sample.kind * 1.0, sample.weight, *covariates]):
        above = column - np.fmin.reduce(column)
        # The factors are arbitrary, but no small multiples of them add up to zero.
        marks += np.nan_to_num(above / (np.fmax.reduce(above) or 1), nan=-1) * (2 + np.sin(j + 1))
    return marks


def _clusters(sample: Sample) -> Array:
    """Codes by cluster, which follow its durations and marks, and not its name or place.

    The pieces of an interval stay together. So do a resample's copies, which keep their labels.
    """
    codes, (order, goes_on) = find_clusters(sample).codes.copy(), sample.pieces()
    codes[order] = codes[order[~goes_on]][np.cumsum(~goes_on) - 1]
    _, first, codes = np.unique(codes, return_index=True, return_inverse=True)
    originals = pd.factorize(pd.Index(sample.labels[first]), use_na_sentinel=False)[0]
    codes = originals[codes] if count_codes(originals) > 0.5 * len(first) else codes
    sizes = np.bincount(codes, np.sqrt(sample.total)).astype(np.float32)
    return np.argsort(np.lexsort((np.bincount(codes, _marks(sample)), sizes)))[codes]
