"""The sum of several likelihoods, each of some rows and in some of the parameters.

Strata and states are both of this kind. The covariance is joint, since one cluster may have rows in
several of them.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from sklearn_window._engine.clusters import Clusters
from sklearn_window._engine.confidence import Estimates
from sklearn_window._engine.covariance import Covariance, cluster_scores
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.model import Diagnosis, Likelihood, Model, Part
from sklearn_window._engine.newton import Evaluation, Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window.exceptions import NoEstimateError


class Member(NamedTuple):
    likelihood: Any
    rows: Array  # Among the joint sample's.
    places: Array  # Of its parameters in the joint point.
    label: str
    where: str  # How a message about it begins.
    alone: float = np.nan  # Its maximum by itself, which it may hold against simpler families.


class Joint(Likelihood):
    def __init__(self, model: Model, sample: Sample, members: list[Member]) -> None:
        self.model, self.sample, self.members = model, sample, members
        self.n_parameters = 1 + max(int(member.places.max()) for member in members)
        # A shared parameter is held only if every member holds it.
        self.lower, self.upper = np.full((2, self.n_parameters), [[np.inf], [-np.inf]])
        for likelihood, _, places, *_ in members:
            self.lower[places] = np.minimum(self.lower[places], likelihood.lower)
            self.upper[places] = np.maximum(self.upper[places], likelihood.upper)

    @cached_property
    def is_shared(self) -> Array:
        return np.bincount(np.concatenate([member.places for member in self.members])) > 1

    @cached_property
    def names(self) -> list[str]:
        names = {
            place: name if self.is_shared[place] else f"{member.label}:{name}"
            for member in self.members
            for place, name in zip(member.places.tolist(), member.likelihood.names, strict=True)
        }
        return [names[place] for place in range(self.n_parameters)]

    @cached_property
    def parts(self) -> list[Part]:
        return [
            Part(
                part.objective,
                member.rows[part.rows],
                member.places[part.places],
                ":".join(filter(None, [member.label, part.label])),
            )
            for member in self.members
            for part in member.likelihood.parts
        ]

    def _added(self, matrices: Sequence[Array | float]) -> Array:
        total = np.zeros((self.n_parameters,) * 2)
        for member, matrix in zip(self.members, matrices, strict=True):
            total[np.ix_(member.places, member.places)] += matrix
        return total

    @cached_property
    def penalty(self) -> Array:
        return self._added([member.likelihood.penalty for member in self.members])

    @property
    def excess_prior(self) -> Array:
        return self._added([member.likelihood.excess_prior for member in self.members])

    def log_likelihood(self, point: Array) -> Evaluation:
        each = [member.likelihood.log_likelihood(point[member.places]) for member in self.members]
        gradient = np.zeros(len(point))
        for member, (_, own, _) in zip(self.members, each, strict=True):
            gradient[member.places] += own
        return sum(own[0] for own in each), gradient, self._added([own[2] for own in each])

    def reweighted(self, factor: Array) -> "Joint | None":
        members = [
            member._replace(likelihood=member.likelihood.reweighted(factor[member.rows]))
            for member in self.members
        ]
        if any(member.likelihood is None for member in members):
            return None
        sample = replace(self.sample, weight=self.sample.weight * factor)
        other = type(self)(self.model, sample, members)
        other.lower, other.upper = self.lower, self.upper
        return other

    def contributions(self, point: Array) -> "JointDerivatives":
        pieces = [
            Piece(likelihood.contributions(point[places]), rows, places)
            for likelihood, rows, places, *_ in self.members
        ]
        return JointDerivatives(pieces, len(self.sample), len(point))

    def diagnose(self, maximum: Maximum) -> Diagnosis:
        verdicts = [
            diagnose_part(likelihood, maximum, places, alone, where)
            for likelihood, _, places, _, where, alone in self.members
        ]
        free = maximum.free.copy()
        for member, verdict in zip(self.members, verdicts, strict=True):
            free[member.places] |= verdict.maximum.free
        is_sound = all(verdict.is_sound for verdict in verdicts)
        return Diagnosis(replace(maximum, free=free), is_sound, parts=verdicts)

    def report(self, diagnosis: Diagnosis, vcov: Covariance) -> tuple[list[Any], Estimates, Array]:
        """The members' results, all estimates with the shared ones last, and their Jacobian."""
        fits, axes = [], np.eye(self.n_parameters)
        for member, verdict in zip(self.members, diagnosis.parts, strict=True):
            with warnings_about(member.where):
                fits.append(report_part(member.likelihood, verdict, diagnosis, vcov, member.places))
        entries: dict[str, tuple[Any, ...]] = {}  # Whether shared, and then the lists below.
        for member, fit in zip(self.members, fits, strict=True):
            own, jacobian = fit.estimates, fit.jacobian @ axes[member.places]
            unknown = np.isinf(own.vcov.covariance.diagonal())
            for name, *entry in zip(
                own.names, own.links, own.values, jacobian, unknown, strict=True
            ):
                shared = name in self.names and self.is_shared[self.names.index(name)]
                key = name if shared else f"{member.label}:{name}"
                if key not in entries or entries[key][-1]:
                    entries[key] = shared, *entry
        names = sorted(entries, key=lambda name: entries[name][0])
        _, links, values, rows, unknown = zip(*(entries[name] for name in names), strict=True)
        reported = vcov.through(np.array(rows)).without(np.array(unknown))
        return fits, Estimates(names, list(links), np.array(values), reported), np.array(rows)


@dataclass(frozen=True)
class ModelOfStates(Model):
    """It has a model for each state. A sample's `state` holds codes of `states`."""

    members: Sequence[Model]
    states: list[str]

    @property
    def sampling(self) -> SamplingModel:  # type: ignore[override]
        return self.members[0].sampling

    @property
    def families(self) -> Sequence[Any]:
        return [family for member in self.members for family in member.families]

    def rows(self, sample: Sample, code: int) -> Array:
        return np.flatnonzero(sample.state == code)


def in_the_state(label: str) -> str:
    """How a message about a state begins."""
    return f"In the state {label!r}: "


@contextmanager
def warnings_about(where: str) -> Iterator[None]:
    """Begin the warnings and the `NoEstimateError` of a part with where that part is."""
    try:
        with collect_warnings() as messages:
            yield
    except NoEstimateError as error:
        raise NoEstimateError(f"{where}{error}") from None
    for message in messages:
        warn(where + message)


def diagnose_part(
    likelihood: Likelihood, maximum: Maximum, places: Array, alone: float, where: str = ""
) -> Diagnosis:
    """A part's verdict on its own parameters. A failure elsewhere is not held against it."""
    size = np.abs(maximum.direction)
    own = replace(
        maximum,
        point=maximum.point[places],
        value=alone if np.isfinite(maximum.value) else maximum.value,
        hessian=maximum.hessian[np.ix_(places, places)],
        free=maximum.free[places],
        direction=maximum.direction[places],
        status="converged" if size[places].max() < 0.2 * size.max() else maximum.status,
    )
    with warnings_about(where):
        return likelihood.model.diagnose(likelihood, own)


def report_part(
    likelihood: Likelihood, verdict: Diagnosis, whole: Diagnosis, vcov: Covariance, places: Array
) -> Any:
    """A part's result, which has the log-likelihood of the whole."""
    verdict = verdict._replace(maximum=replace(verdict.maximum, value=whole.maximum.value))
    own = vcov.through(np.eye(len(whole.maximum.point))[places])
    return likelihood.model.report(likelihood, verdict, own)


class Piece(NamedTuple):
    derivatives: Any  # The `Contributions` of some rows, in some parameters.
    rows: Array
    places: Array


class JointDerivatives:
    """Each row's derivatives are the sum of those in the pieces that hold it."""

    def __init__(self, pieces: list[Piece], n_rows: int, size: int) -> None:
        self.pieces, self.n_rows, self.size = pieces, n_rows, size

    def typical(self, weight: Array) -> Self:
        pieces = [
            Piece(own.typical(weight[rows]), rows, places) for own, rows, places in self.pieces
        ]
        return type(self)(pieces, self.n_rows, self.size)

    def scores(self) -> Array:
        scores = np.zeros((self.size, self.n_rows))
        for own, rows, places in self.pieces:
            scores[np.ix_(places, rows)] += own.scores()
        return scores

    def cluster_scores(self, clusters: Clusters) -> Array:
        totals = np.zeros((self.size, len(clusters.copies)))
        for own, rows, places in self.pieces:
            totals[places] += cluster_scores(own, clusters.take(rows))
        return totals

    def leverages(self, inverse: Array) -> Array:
        leverages = np.zeros(self.n_rows)
        for own, rows, places in self.pieces:
            leverages[rows] += own.leverages(inverse[np.ix_(places, places)])
        return leverages

    def curvatures(self, rows: Array, weight: Array, group: Array, n_groups: int) -> Array:
        summed = np.zeros((n_groups, self.size, self.size))
        for own, held, places in self.pieces:
            position = np.full(self.n_rows, -1)
            position[held] = np.arange(len(held))
            mine = position[rows] >= 0
            curvatures = own.curvatures(position[rows[mine]], weight[mine], group[mine], n_groups)
            summed[:, places[:, None], places] += curvatures
        return summed


def side_by_side(sizes: Sequence[int]) -> list[Array]:
    """The places of parts that share no parameter."""
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
