"""The joint covariance of estimates that share clusters, but no parameter.

Their information is block-diagonal, so each block has the covariance that it would have alone. With
the matrices M of how far each cluster moves a block's estimate, two blocks have the covariance
`M1.T @ M2`. A jackknife of all parameters at once gives the same, at the cube of their number.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sklearn_window._engine.covariance import Covariance, most_robust
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array


@dataclass(frozen=True, eq=False)
class BlockDegrees(Result):
    """A quantity's degrees of freedom: the harmonic mean of the blocks', by their variances.

    Since the blocks rest on the same clusters, their degrees of freedom do not add up.
    """

    blocks: list[Covariance]
    maps: list[Array]  # From a gradient to that in each block's parameters.

    def through(self, jacobian: Array) -> "BlockDegrees":
        maps = [jacobian @ each for each in self.maps]
        used = [j for j, each in enumerate(maps) if each.any()]
        return BlockDegrees([self.blocks[j] for j in used], [maps[j] for j in used])

    def __call__(self, gradient: Array) -> Array:
        total, spread = np.zeros((2, *gradient.shape[:-1]))
        with np.errstate(all="ignore"):
            for block, own in zip(self.blocks, self.maps, strict=True):
                variance = block.variance_of(gradient @ own)
                total, spread = total + variance.value, spread + variance.value / variance.dof()
            return np.where(spread > 0, total / spread, np.inf)


def joined_covariance(
    parts: Sequence[tuple[Covariance, Array | None]], places: Sequence[Array]
) -> Covariance:
    """From each block's covariance, with its clusters' moves if it is robust."""
    blocks, size = [block for block, _ in parts], sum(map(len, places))
    robust = [
        (own, moves) for own, (_, moves) in zip(places, parts, strict=True) if moves is not None
    ]
    covariance, observed, borrowed = np.zeros((3, size, size))
    if robust:
        order, moves = np.concatenate([own for own, _ in robust]), np.hstack([m for _, m in robust])
        covariance[np.ix_(order, order)] = moves.T @ moves
    for block, own in zip(blocks, places, strict=True):
        square = np.ix_(own, own)
        covariance[square], observed[square] = block.covariance, block.inverse_information
        borrowed[square] = 0.0 if block.borrowed is None else block.borrowed
    degrees = BlockDegrees(blocks, [np.eye(size)[:, own] for own in places])
    return replace(
        most_robust(blocks),
        covariance=covariance,
        observed=observed if robust else None,
        borrowed=borrowed if borrowed.any() else None,
        dof=degrees if any(block.dof for block in blocks) else None,  # type: ignore[arg-type]
    )
