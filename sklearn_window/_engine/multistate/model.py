"""The model of a semi-Markov process, made from a model of each state's durations.

A visit to the state i lasts t with the density f_i(t), and then leads to j with the probability
p_ij(t). The log-likelihood is the sum over the states of

    L(theta) + M(theta, gamma),

where L is that of the state's own model and M that of its `moves`. M depends on theta only through
the time ratios and the rows of unknown age. So L is maximised alone, and then M in gamma: a state's
durations are those of its own fit, whatever is wrong with p. To first order gamma follows theta by

    coupling = inverse(information of gamma) @ d2 M / d gamma d theta,

and `gamma - coupling @ theta` is estimated by M alone. The covariance is carried through that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sklearn_window._engine.checks.contrasts import Variables
from sklearn_window._engine.checks.moments import Finding, least_of
from sklearn_window._engine.clusters import Clusters
from sklearn_window._engine.covariance import Covariance, observed_covariance
from sklearn_window._engine.design import Design
from sklearn_window._engine.families.epochs import epoch_of
from sklearn_window._engine.families.model import ENOUGH_ENDINGS
from sklearn_window._engine.joint import (
    Joint,
    Member,
    ModelOfStates,
    in_the_state,
    side_by_side,
    warnings_about,
)
from sklearn_window._engine.model import Diagnosis, Model, Solution
from sklearn_window._engine.multistate.blocks import joined_covariance
from sklearn_window._engine.multistate.memory import check_memory, previous_states
from sklearn_window._engine.multistate.moves import Moves, move_model
from sklearn_window._engine.multistate.result import MultiStateFit, StateFit
from sklearn_window._engine.multistate.windows import simulate_process
from sklearn_window._engine.newton import Evaluation, Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import collect_warnings
from sklearn_window.distributions._derivatives import Values
from sklearn_window.exceptions import NoEstimateError


class _State(NamedTuple):
    """The two likelihoods of a state, and the maximum of that of its moves."""

    durations: Any
    moves: Moves
    point: Array


class Process(Joint):
    """Its members are each state's durations, and its moves if they have any parameter.

    A point holds the moves of all states, and then their durations.
    """

    def __init__(self, model: "MultiStateModel", sample: Sample, states: list[_State]) -> None:
        self.states, members = states, []
        likelihoods = [state.moves for state in states] + [state.durations for state in states]
        places = side_by_side([len(each.lower) for each in likelihoods])
        self.of_moves, self.of_durations = places[: len(states)], places[len(states) :]
        for code, (durations, moves, _) in enumerate(states):
            rows, label = model.rows(sample, code), model.states[code]
            about = label, in_the_state(label)
            members.append(Member(durations, rows, self.of_durations[code], *about))
            if len(self.of_moves[code]):
                known = rows[np.asarray(sample.cause)[rows] >= 0]
                members.append(Member(moves, known, self.of_moves[code], *about))
        super().__init__(model, sample, members)
        self.estimate = np.concatenate(
            [state.point for state in states] + [state.moves.durations.point for state in states]
        )
        self.verdicts: list[Diagnosis] = []  # Of the members, if they were searched.

    @cached_property
    def coupling(self) -> Array:
        """How far each parameter follows a change in each other."""
        coupling = np.zeros((self.n_parameters,) * 2)
        for (durations, moves, point), theta, gamma in zip(
            self.states, self.of_durations, self.of_moves, strict=True
        ):
            if len(gamma):
                cross = moves.cross_derivatives(point, durations.parts, len(theta))
                coupling[np.ix_(gamma, theta)] = np.linalg.solve(-moves(point)[2], cross)
        return coupling

    def __call__(self, point: Array) -> Evaluation:
        """The function whose peak is the estimate and whose curvature is its information."""
        apart = np.eye(len(point)) - self.coupling
        value, gradient, hessian = super().__call__(self.estimate + apart @ (point - self.estimate))
        return value, gradient @ apart, apart.T @ hessian @ apart

    def covariance_and_moves(
        self, option: str, diagnosis: Diagnosis, clusters: Clusters
    ) -> tuple[Covariance, None]:
        blocks = [
            member.likelihood.covariance_and_moves(option, verdict, clusters.take(member.rows))
            for member, verdict in zip(self.members, diagnosis.parts, strict=True)
        ]
        apart = joined_covariance(blocks, [member.places for member in self.members])
        return apart.through(np.eye(self.n_parameters) + self.coupling), None

    def scores_times(self, steps: Array, point: Array) -> tuple[Array, Array]:
        steps = steps - steps @ self.coupling.T
        rows, products = super().scores_times(steps, point)
        for likelihood, own, places, *_ in self.members:
            if isinstance(likelihood, Moves):
                scores = likelihood.contributions(point[places]).scores()
                products[:, own] += steps[:, places] @ scores
        return rows, products


@dataclass(frozen=True)
class MultiStateModel(ModelOfStates):
    """A sample's `cause` is the code of the next state."""

    def _each(self, sample: Sample) -> Iterator[tuple[int, Model, Sample, Sample]]:
        """Each state's code and model, its rows as that sees them, and those with a next state."""
        for code, member in enumerate(self.members):
            own = sample.take(self.rows(sample, code))
            moved = own.take(np.asarray(own.cause) >= 0)
            yield code, member, replace(own, state=None, cause=None), moved

    def _moves(self, code: int, likelihood: Any, fit: Any, moved: Sample) -> Moves:
        only = 1 - code if len(self.states) == 2 else None
        with np.errstate(all="ignore"):
            model = move_model(fit, likelihood.parts, moved, self.states, only)
        return Moves(model, fit, likelihood.parts[0].objective, moved)

    def _solve_durations(self, member: Model, rows: Sample) -> tuple[Any, Diagnosis]:
        if not rows.ended.any():
            raise NoEstimateError(
                f"None of its {len(rows)} row(s) ends. If the state is never left, as death is "
                "not, the process has no steady state: fit WindowCompetingRisks to each other "
                "state, with cause=intervals.next_state(y). If it is only rare, give it another "
                "state's label, or pass it to the builder as unknown=."
            )
        try:
            likelihood, maximum = member.solve(rows)
            return likelihood, likelihood.model.diagnose(likelihood, maximum)
        except NoEstimateError as error:
            if rows.frequency @ rows.ended >= ENOUGH_ENDINGS:
                raise
            raise NoEstimateError(
                f"{error} A rare state can take WindowExponential() in a dict of families, or "
                "another state's label."
            ) from None

    def solve(self, sample: Sample, design: Design | None = None) -> Solution:
        states, verdicts = [], []
        for code, member, rows, moved in self._each(sample):
            with warnings_about(in_the_state(self.states[code])):
                durations, verdict = self._solve_durations(member, rows)
                with collect_warnings():  # Only its curves are wanted, and it is reported again.
                    rough = observed_covariance(verdict.maximum)
                    fit = durations.model.report(durations, verdict, rough)
                moves, point = self._moves(code, durations, fit, moved), np.empty(0)
                verdicts.append(verdict)
                if moves.model.size:
                    verdicts.append(moves.model.diagnose(moves, moves.solve()))
                    point = verdicts[-1].maximum.point
            states.append(_State(durations, moves, point))
        solved = replace(self, members=[state.durations.model for state in states])
        process = Process(solved, sample, states)
        process.verdicts = verdicts
        return Solution(process, _side_by_side(process, [each.maximum for each in verdicts]))

    def restore(self, sample: Sample, fit: MultiStateFit, design: Design | None = None) -> Process:
        states = []
        for (code, member, rows, moved), own in zip(self._each(sample), fit.members, strict=True):
            durations = member.restore(rows, own.durations)
            states.append(
                _State(durations, self._moves(code, durations, own.durations, moved), own.moves)
            )
        return Process(replace(self, members=[s.durations.model for s in states]), sample, states)

    def diagnose(self, process: Process, maximum: Maximum) -> Diagnosis:
        is_sound = all(verdict.is_sound for verdict in process.verdicts)
        return Diagnosis(maximum, is_sound, parts=process.verdicts)

    def report(self, process: Process, diagnosis: Diagnosis, vcov: Covariance) -> MultiStateFit:
        fits, estimates, jacobian = process.report(diagnosis, vcov)
        pairs = zip(process.members, fits, strict=True)
        fits = [fit for member, fit in pairs if not isinstance(member.likelihood, Moves)]
        members, axes = [], np.eye(process.n_parameters)
        places = list(map(np.append, process.of_durations, process.of_moves))
        for code, (fit, (_, moves, point)) in enumerate(zip(fits, process.states, strict=True)):
            own = None if fit.vcov is None else vcov.through(axes[places[code]])
            clock = self.sampling.period, epoch_of(self.sampling)
            members.append(StateFit(fit, moves.model.curves, point, len(fits), *clock, own))
        return MultiStateFit(members, places, process.estimate, vcov, estimates, jacobian)

    def check(
        self,
        process: Process,
        fit: MultiStateFit,
        sample: Sample,
        variables: Variables,
        onsets: bool,
    ) -> dict[str, Finding]:
        previous, findings = previous_states(sample), []
        for (code, member, rows, _), own in zip(self._each(sample), fit.members, strict=True):
            places, likelihood = self.rows(sample, code), process.states[code].durations
            found = member.check(likelihood, own.durations, rows, variables, onsets)
            found |= check_memory(
                own, self.sampling, sample.take(places), previous[places], self.states
            )
            where = in_the_state(self.states[code])
            findings.append(
                {k: each._replace(where=where + each.where) for k, each in found.items()}
            )
        return least_of(findings)

    def simulate(
        self, fit: MultiStateFit, sample: Sample, rng: np.random.Generator, shift: Values = 0.0
    ) -> Sample:
        return simulate_process(self.sampling, fit, sample, rng)

    def row_scores(self, fit: MultiStateFit, sample: Sample, shift: Values = 0.0) -> Array:
        scores = np.empty(len(sample))
        if sample.cause is None:  # A metric has cut the rows.
            sample = replace(sample, cause=np.full(len(sample), -1))
        for (code, member, rows, moved), own in zip(self._each(sample), fit.members, strict=True):
            if len(places := self.rows(sample, code)):
                scores[places] = member.row_scores(own.durations, rows)
                with np.errstate(all="ignore"):
                    made = np.log(own.next_states(moved)[moved.cause, np.arange(len(moved))])
                scores[places[np.asarray(sample.cause)[places] >= 0]] += made
        return scores


def _side_by_side(process: Process, maxima: list[Maximum]) -> Maximum:
    """The maxima of the members, as one."""
    order = np.argsort(np.concatenate([member.places for member in process.members]))
    return Maximum(
        process.estimate,
        sum(each.value for each in maxima),
        process._added([each.hessian for each in maxima]),
        next((each.status for each in maxima if each.status != "converged"), "converged"),
        np.concatenate([each.free for each in maxima])[order],
        np.concatenate([each.direction for each in maxima])[order],
        max(each.n_iter for each in maxima),
    )
