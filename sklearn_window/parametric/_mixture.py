"""Maximum likelihood for mixtures of families."""

from collections.abc import Sequence

import numpy as np
from sklearn.base import clone

from sklearn_window._engine.families.layout import Effects
from sklearn_window._engine.families.mixtures import MixtureModel, memberships, mixture
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window._estimator.features import matrix_columns
from sklearn_window._estimator.protocol import Traits
from sklearn_window._helpers.options import check_count
from sklearn_window._helpers.typing import Array, Rows, Seed, Table
from sklearn_window.distributions import Distribution, Mixture
from sklearn_window.distributions._rounded import unrounded
from sklearn_window.parametric._members import read_member

_MAX_COMPONENTS = 6
_MAX_STARTS = 1000


@documented
class WindowMixture(FamilyEstimator):
    """Durations of two or more kinds, each with a family of its own.

    Components are numbered by rising mean. `params_` has each one's shapes and scale, as
    `shape_1` and `scale_1`, and every weight but the last. Covariates stretch all components
    alike, and `weight_features` move their weights too.

    The likelihood has local maxima, so the search starts several times. It also rises without end
    when a component sits on a few tied lengths, and such peaks are passed over. The fit warns if
    BIC prefers it without one of its components.

    Parameters
    ----------
    families : list of estimators
        From two to six, such as `[WindowLogNormal(), WindowLogNormal()]`. They only name the
        families. Whole-number families mix only with each other.
    n_starts : int, default 10
        At most 1,000.
    random_state : int or Generator, default 0
        Seeds the starts after the first three.
    {rows, covariance, resolution, alpha, onset_trend, formula}
    weight_features : list of names or positions, optional
        Covariates that also move the log odds of each component against the last. Their effects
        are reported as `weight_1:<name>` and so on.
    {strata}

    Attributes
    ----------
    weights_ : ndarray
        Each component's proportion of the intervals. A long one's share of the time is larger.
    weight_coef_ : ndarray of (components - 1) x weight features
        Their effects on those log odds, in the order of `X`.
    components_ : list of Distribution
        Their distributions, where all covariates are zero.
    crossings_ : ndarray
        The length at which each component gives way to the next, where all covariates are zero:
        the usual criterion for a bout. NaN if the next never takes over.
    {attributes}

    See Also
    --------
    sklearn_window.distributions.Mixture : The distribution.
    WindowPhaseType : Flexible too, with no kinds to interpret.

    References
    ----------
    McLachlan, G. and Peel, D. (2000). Finite Mixture Models. Wiley.

    Examples
    --------
    >>> from sklearn_window import WindowLogNormal, WindowMixture, datasets
    >>> from sklearn_window.distributions import LogNormal, Mixture
    >>> truth = Mixture([LogNormal(0.4, 1), LogNormal(0.4, 8)], [0.7, 0.3])
    >>> y = datasets.make_windows(truth, n_windows=300, length=20, random_state=0)
    >>> fit = WindowMixture([WindowLogNormal(), WindowLogNormal()]).fit(y)
    >>> print(fit.weights_.round(1), fit.crossings_.round())
    [0.7 0.3] [3.]
    >>> print(fit.predict_membership([1.0, 9.0]).round(2))
    [[1. 0.]
     [0. 1.]]
    """

    def __init__(
        self,
        families: Sequence[FamilyEstimator],
        *,
        n_starts: int = 10,
        random_state: Seed = 0,
        intervals: str = "all",
        covariance: str = "auto",
        resolution: float | str | None = None,
        alpha: float = 0.0,
        onset_trend: float | str = 0.0,
        formula: str | None = None,
        weight_features: Sequence[str | int] | None = None,
        strata: str | Sequence[str] | None = None,
    ) -> None:
        self.families = families
        self.n_starts = n_starts
        self.random_state = random_state
        self.intervals = intervals
        self.covariance = covariance
        self.resolution = resolution
        self.alpha = alpha
        self.onset_trend = onset_trend
        self.formula = formula
        self.strata = strata
        self.weight_features = weight_features

    def _family_model(self, sampling: SamplingModel, effects: Effects) -> MixtureModel:
        given = self.families
        if not (isinstance(given, list | tuple) and 2 <= len(given) <= _MAX_COMPONENTS):
            raise ValueError(
                f"families={given!r} is not valid. Give a list of 2 to {_MAX_COMPONENTS} "
                "estimators, such as [WindowLogNormal(), WindowLogNormal()]."
            )
        families = [read_member(member, "families", self) for member in given]
        if not all(family._continuous for family in families) and (
            self._period() or any(family._continuous for family in families)
        ):
            raise ValueError(
                f"families={given!r} holds a whole-number family. Those mix only with each "
                "other, and take no resolution."
            )
        n_starts = check_count("n_starts", self.n_starts, 1, _MAX_STARTS)
        return mixture(families, sampling, effects, n_starts, self.random_state)

    def _resolution(self) -> float | str | None:
        """Whole-number families take no period from the table."""
        given = self.families if isinstance(self.families, list | tuple) else []
        counts = not all(hasattr(family, "resolution") for family in given)
        return "exact" if counts and self.resolution is None else self.resolution

    def _effects_in(self, reader: WindowEstimator) -> Effects:
        columns = matrix_columns(reader, self.weight_features, "weight_features")
        if columns and reader._strata():
            raise ValueError(
                "weight_features cannot be shared among strata, since nothing matches one "
                "stratum's components with another's. Leave one of the two out."
            )
        return super()._effects_in(reader)._replace(shaped=columns)

    def _read_table(self, y: Table) -> Sample:
        if self._bare_model().family._continuous:
            return super()._read_table(y)
        return clone(self.families[0]).set_params(onset_trend=self.onset_trend)._read_table(y)

    def _traits(self) -> Traits:
        return super()._traits()._replace(recall_errors=self._bare_model().family._continuous)

    def _other_family(self) -> str:
        is_continuous = self._bare_model().family._continuous
        return super()._other_family() if is_continuous else "Add a component to families."

    def _review(self, sample: Sample) -> None:
        if self._bare_model().family._continuous:
            super()._review(sample)

    def _mixture(self, X: Array | None = None) -> Mixture:
        self._one_distribution("mixture")
        dist = unrounded(self._distribution_fit().distribution(X))
        assert isinstance(dist, Mixture)
        return dist

    @property
    def weights_(self) -> Array:
        """Each component's proportion of the intervals."""
        return self._mixture().weights

    @property
    def weight_coef_(self) -> Array:
        """The effects of `weight_features` on each component's log odds against the last."""
        fit = self._distribution_fit()
        values = fit.estimates.values[len(fit.estimates.values) - len(fit.shaped) :]
        return values.reshape(len(self.weights_) - 1, -1)

    @property
    def shape_coef_(self) -> Array:
        """Empty: no covariate acts on a component's shape."""
        return np.empty(0)

    @property
    def components_(self) -> list[Distribution]:
        """The components' distributions, where all covariates are zero."""
        return self._mixture().components

    @property
    def crossings_(self) -> Array:
        """The length at which each component gives way to the next."""
        return self._mixture().crossings()

    def predict_membership(self, X: Rows, y: Table | None = None) -> Array:
        """The probability that each row's interval belongs to each component.

        It allows for how the row was seen: one that was cut may have gone on, and one found
        running is more likely of a long kind.

        Parameters
        ----------
        X : DataFrame or array of rows x covariates, None, or the table
        y : table, optional
            See `sklearn_window.intervals`.

        Returns
        -------
        ndarray of rows x components
            Each row adds up to 1; it is NaN if every component rules it out.
        """
        sample = self._read(X, y, every_row=True)
        return memberships(self._mixture(sample.X), sample, self._fitted_sampling())
