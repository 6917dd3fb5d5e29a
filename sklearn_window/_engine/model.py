"""What a parametric model is, and the one way from a model and its rows to a fit.

A `Model` is frozen, and holds no rows. It is a family with its sampling model, covariates and
penalty, or it is made from other models by a wrapper. On some rows it gives a `Likelihood`, which
is only numbers. The fit maximises

    log-likelihood(point) - point @ penalty @ point / 2

and its effective number of parameters is `len(point) - trace(inverse(information) @ penalty)`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sklearn_window._engine.checks.contrasts import Variables
from sklearn_window._engine.checks.moments import Finding
from sklearn_window._engine.clusters import Clusters, find_clusters
from sklearn_window._engine.covariance import (
    Contributions,
    Covariance,
    choose_kind,
    covariance_and_moves,
)
from sklearn_window._engine.design import Design
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.newton import Evaluation, Function, Maximum, maximize
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Values

if TYPE_CHECKING:
    from sklearn_window._engine.families.objective import Objective

# From so many distinct rows on, a standard error's sixth digit is not worth another step.
_MANY_ROWS = 1000
# A spline's integrals have about seven digits, and their errors mostly cancel over the rows. The
# step that ends a search is still taken, which squares its error.
_ROUGH_PRECISION, _ROUGH_TOLERANCE = 1e-8, 1e-3
_REFIT_STEPS = 12  # A refit without one cluster takes three to six, unless it has no maximum.


class Part(NamedTuple):
    """One duration model within a likelihood: its rows, and its parameters' places in a point."""

    objective: "Objective"
    rows: Array | slice
    places: Array
    label: str = ""  # Its state or stratum, with which its parameters' names begin.


class Likelihood:
    """A model on its rows. Called with a point, it gives the penalised log-likelihood."""

    model: "Model"
    sample: Sample
    lower: Array
    upper: Array

    @property
    def names(self) -> list[str]:
        """Of the entries of a point."""
        raise NotImplementedError

    @property
    def parts(self) -> list[Part]:
        raise NotImplementedError

    def placed(self, X: Array) -> Iterator[tuple[Part, Array, Array]]:
        """For other rows of covariates: each part, the rows that it describes, and their Z."""
        raise NotImplementedError

    @property
    def penalty(self) -> Array:
        raise NotImplementedError

    @property
    def excess_prior(self) -> Array | float:
        """What clusters make the prior's variance of the score exceed the penalty by."""
        return 0.0

    @property
    def size(self) -> float:
        """The total weight."""
        return sum(part.objective.size for part in self.parts)

    def log_likelihood(self, point: Array) -> Evaluation:
        raise NotImplementedError

    def contributions(self, point: Array) -> Contributions:
        """The scores and curvatures of the units that `clusters` joins."""
        raise NotImplementedError

    def scores_times(self, steps: Array, point: Array) -> tuple[Array, Array]:
        """The rows that have scores, and `steps @ scores` per unit of their weight."""
        products = np.zeros((len(steps), len(self.sample)))
        for objective, rows, places, _ in self.parts:
            products[:, rows] += objective.row_scores(point[places]).times(steps[:, places])
        return np.arange(len(self.sample)), products

    def clusters(self) -> Clusters:
        """The scores of an estimated trend follow the onsets, so blocks of time would not do."""
        clusters = find_clusters(self.sample)
        return clusters.without_blocks() if self.model.sampling.onsets.estimated else clusters

    def covariance_and_moves(
        self, option: str, diagnosis: "Diagnosis", clusters: Clusters
    ) -> tuple[Covariance, Array | None]:
        """A penalty counts as a prior, so the covariance allows for the bias that it causes."""
        if not diagnosis.is_sound:  # Robust standard errors would hide that these are huge.
            choose_kind(option, clusters, 0)
            option = "observed"

        def refit(factors: Array) -> Array | None:
            other = self.reweighted(factors)
            maximum = other and other.maximize(
                diagnosis.maximum.point, 1e-4, max_steps=_REFIT_STEPS
            )
            return maximum.point if maximum and maximum.status == "converged" else None

        return covariance_and_moves(
            option,
            diagnosis.maximum,
            clusters,
            np.errstate(all="ignore")(lambda: self.contributions(diagnosis.maximum.point)),
            prior=self.penalty if np.count_nonzero(self.penalty) else None,
            refit=refit,
        )

    def reweighted(self, factor: Array) -> "Likelihood | None":
        """With each row's weight multiplied by its factor, if that is at hand for a jackknife."""
        return None

    def profile_range(self, fit: Any) -> tuple[Array, Array, Array]:
        """Where a profile likelihood starts, and its lower and upper bounds."""
        return fit.point, self.lower, self.upper

    def __call__(self, point: Array) -> Evaluation:
        return penalized(self.log_likelihood(point), point, self.penalty)

    def maximize(
        self,
        start: Array,
        tolerance: float | None = None,
        *,
        function: Function | None = None,
        max_steps: int | None = None,
    ) -> Maximum:
        """Estimates are good to `tolerance` squared, and their standard errors to `tolerance`."""
        is_rough = any(part.objective.is_rough for part in self.parts)
        if tolerance is None:
            n_slots = sum(len(part.objective.weight) for part in self.parts)
            tolerance = 1e-5 if n_slots > _MANY_ROWS else 1e-8
        return maximize(
            function or self,
            start,
            lower=self.lower,
            upper=self.upper,
            size=self.size,
            tolerance=max(tolerance, _ROUGH_TOLERANCE * is_rough),
            max_steps=max_steps,
            precision=_ROUGH_PRECISION if is_rough else 1e-13,
        )


def penalized(evaluation: Evaluation, point: Array, penalty: Array) -> Evaluation:
    if not np.count_nonzero(penalty):
        return evaluation
    (value, gradient, hessian), pull = evaluation, penalty @ point
    return value - pull @ point / 2, gradient - pull, hessian - penalty


class Solution(NamedTuple):
    """The likelihood's model has the choices that the search made, such as a spline's knots."""

    likelihood: Any
    maximum: Maximum


class Diagnosis(NamedTuple):
    """A maximum that is fit to report."""

    maximum: Maximum
    has_covariance: bool = True
    on_bound: bool = False  # If so, its covariance takes the bound as known.
    parts: Sequence["Diagnosis"] = ()  # Those of the models that a wrapper holds.

    @property
    def is_sound(self) -> bool:
        return self.has_covariance and self.maximum.status != "unbounded"


class Model:
    """The methods take the `Likelihood` that the model itself made, and the result it reported."""

    sampling: SamplingModel

    @property
    def families(self) -> Sequence[Any]:
        """The `FamilyModel`s that this is made of, or itself."""
        raise NotImplementedError

    def solve(self, sample: Sample, design: Design | None = None) -> Solution:
        """`design` holds the standardised covariates of rows that are a part of a table."""
        raise NotImplementedError

    def restore(self, sample: Sample, fit: Any, design: Design | None = None) -> Any:
        """The likelihood that gave `fit` on these rows, without a search."""
        raise NotImplementedError

    def diagnose(self, likelihood: Any, maximum: Maximum) -> Diagnosis:
        """Raise if the search found no finite maximum, and warn if it is not sure of one."""
        raise NotImplementedError

    def report(self, likelihood: Any, diagnosis: Diagnosis, vcov: Covariance) -> Any:
        """The result to keep. The maximum's value is the log-likelihood, without the penalty."""
        raise NotImplementedError

    def simulate(
        self, fit: Any, sample: Sample, rng: np.random.Generator, shift: Values = 0.0
    ) -> Sample:
        """New rows from the fit. Each has the label of the row whose covariates it takes."""
        raise NotImplementedError

    def row_scores(self, fit: Any, sample: Sample, shift: Values = 0.0) -> Array:
        """Each row's log-likelihood under the fit, at a random effect of `shift`."""
        raise NotImplementedError

    def check(
        self, likelihood: Any, fit: Any, sample: Sample, variables: Variables, onsets: bool
    ) -> dict[str, Finding]:
        """The model checks. `sample` holds the likelihood's rows with their windows.

        A fit without standard errors has warned already, and its scores would mean nothing.
        """
        raise NotImplementedError

    def refitter(
        self, sample: Sample, fit: Any, covariance: str | None
    ) -> "Callable[[Array], Fitted | None] | None":
        """A quick way to fit resamples, if there is one; see `families.refit`."""
        return None


class Fitted(NamedTuple):
    result: Any
    likelihood: Likelihood
    maximum: Maximum  # Its value is without the penalty.
    n_parameters: float


def fit_model(model: Model, sample: Sample, covariance: str) -> Fitted:
    likelihood, maximum = model.solve(sample)
    return conclude(likelihood, likelihood.model.diagnose(likelihood, maximum), covariance)


def conclude(
    likelihood: Likelihood, diagnosis: Diagnosis, covariance: str, clusters: Clusters | None = None
) -> Fitted:
    """The covariance at a maximum, and the model's result."""
    maximum, penalty, point = diagnosis.maximum, likelihood.penalty, diagnosis.maximum.point
    clusters = (clusters or likelihood.clusters()).for_option(covariance)
    vcov = likelihood.covariance_and_moves(covariance, diagnosis, clusters)[0]
    n_parameters = float(np.count_nonzero(likelihood.lower < likelihood.upper))
    if np.count_nonzero(penalty):
        inverse = vcov.inverse_information
        n_parameters -= float(np.sum(inverse * penalty))
        maximum = replace(maximum, value=maximum.value + point @ penalty @ point / 2)
        if vcov.observed is not None and np.any(excess := likelihood.excess_prior):
            vcov = replace(vcov, covariance=vcov.covariance + inverse @ excess @ inverse)
    result = likelihood.model.report(likelihood, diagnosis._replace(maximum=maximum), vcov)
    return Fitted(result, likelihood, maximum, n_parameters)
