"""Splitters over windows. They read the ids from the table, so they need no metadata routing."""

from collections.abc import Iterable, Iterator
from itertools import combinations
from math import comb, isqrt
from typing import Any, ClassVar

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from sklearn_window._helpers.options import check_count, make_generator
from sklearn_window._helpers.typing import Array, Column, Rows, Seed, Table
from sklearn_window._tools.models import window_codes

_MAX_SPLITS = 1_000_000


class WindowSplitter(BaseCrossValidator):
    __metadata_request__split: ClassVar[dict[str, bool]] = {"groups": True}

    def _held_out(self, n_windows: int) -> Iterable[Any]:
        """Check the options at once, and give the windows of each test set."""
        raise NotImplementedError

    def split(
        self, X: Rows = None, y: Table | None = None, groups: Column | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """Positions of the training and test rows, split by split.

        Windows come from `groups`, or else from the table, which is `y`, or `X` if `y` is None.
        Without ids every row is its own window.
        """
        codes = window_codes(X, y, groups)
        count = int(codes.max(initial=-1)) + 1

        def rows(windows: Any) -> tuple[Array, Array]:
            held = np.zeros(count, bool)
            held[np.asarray(windows)] = True
            return np.flatnonzero(~held[codes]), np.flatnonzero(held[codes])

        return map(rows, self._held_out(count))


class WindowKFold(WindowSplitter):
    """K folds with equally many whole windows.

    Parameters
    ----------
    n_splits : int, default 5
    shuffle : bool, default False
        Deal the windows at random, instead of in their order of appearance.
    random_state : int or Generator, optional
    """

    def __init__(self, n_splits: int = 5, shuffle: bool = False, random_state: Seed = None) -> None:
        self.n_splits = check_count("n_splits", n_splits, 2)
        self.shuffle = shuffle
        self.random_state = random_state
        if random_state is not None and not shuffle:
            raise ValueError("random_state has no effect without shuffling. Pass shuffle=True.")

    def get_n_splits(
        self, X: Rows = None, y: Table | None = None, groups: Column | None = None
    ) -> int:
        """The number of folds."""
        return self.n_splits

    def _held_out(self, n_windows: int) -> Iterable[Any]:
        if n_windows < self.n_splits:
            raise ValueError(
                f"n_splits={self.n_splits} exceeds the {n_windows} window(s). Lower it."
            )
        rng = make_generator(self.random_state)
        order = rng.permutation(n_windows) if self.shuffle else np.arange(n_windows)
        return np.array_split(order, self.n_splits)


class LeaveTwoOut(WindowSplitter):
    """Hold out each pair of windows: the smallest test set in which `GapTimeCox` can be scored.

    Parameters
    ----------
    max_splits : int, optional
        Use a random sample of this many distinct pairs. It is needed beyond a million pairs,
        which is 1,414 windows, and cannot be larger than that.
    random_state : int or Generator, optional
    """

    def __init__(self, max_splits: int | None = None, random_state: Seed = None) -> None:
        self.max_splits = max_splits
        self.random_state = random_state
        if max_splits is not None:
            check_count("max_splits", max_splits)

    def get_n_splits(
        self, X: Rows = None, y: Table | None = None, groups: Column | None = None
    ) -> int:
        """The number of pairs that `split` gives."""
        return self._count(int(window_codes(X, y, groups).max(initial=-1)) + 1)

    def _count(self, n_windows: int) -> int:
        if n_windows < 3:
            raise ValueError(f"LeaveTwoOut needs at least 3 windows, but there are {n_windows}.")
        count = min(comb(n_windows, 2), self.max_splits or comb(n_windows, 2))
        if count > _MAX_SPLITS:
            raise ValueError(
                f"{n_windows:,} windows give {count:,} pairs, over the limit of {_MAX_SPLITS:,}. "
                "Pass a smaller max_splits to use a sample of them."
            )
        return count

    def _held_out(self, n_windows: int) -> Iterable[Any]:
        count, total = self._count(n_windows), comb(n_windows, 2)
        if count == total:
            return combinations(range(n_windows), 2)
        return map(
            _pair, make_generator(self.random_state).choice(total, count, replace=False).tolist()
        )


def _pair(number: int) -> tuple[int, int]:
    """The pairs (0, 1), (0, 2), (1, 2), (0, 3), ... by number."""
    second = (1 + isqrt(1 + 8 * number)) // 2
    return number - comb(second, 2), second
