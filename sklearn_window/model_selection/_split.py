"""Splitters over clusters. They read the ids from the table, so they need no metadata routing."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from math import comb, isqrt
from typing import ClassVar

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from sklearn_window._helpers.options import check_count, make_generator
from sklearn_window._helpers.typing import Array, Column, Rows, Seed, Table
from sklearn_window._helpers.warn import warn
from sklearn_window._tools.clusters import Ids, advice_for_few_windows, count_of, scrambled

_MAX_SPLITS = 1_000_000
_MAX_BYTES = 2e9


class WindowSplitter(BaseCrossValidator):
    __metadata_request__split: ClassVar[dict[str, bool]] = {"groups": True}

    def _held_out(self, n_clusters: int) -> Iterable[Array | Sequence[int]]:
        """The clusters of each test set."""
        raise NotImplementedError

    def _shortage(self, n_clusters: int) -> str | None:
        """Why so many clusters are too few, if they are."""
        raise NotImplementedError

    def _numbered(self, codes: Array, table: Table | None) -> Array:
        """The codes to which `_held_out` refers."""
        return codes

    def _review(self, n_clusters: int, n_rows: int) -> None:
        """Warn of what it would cost to hold all splits."""

    def _clusters(self, X: Rows, y: Table | None, groups: Column | None) -> Array:
        table = X if y is None else y
        codes = Ids.read(table, groups).for_folds(getattr(self, "n_splits", 0))
        problem = self._shortage(count := count_of(codes))
        if problem:
            advice = advice_for_few_windows(table) if groups is None else None
            lower = "Lower n_splits." if count > 1 and hasattr(self, "n_splits") else None
            raise ValueError(" ".join(filter(None, [problem, lower, advice])))
        return self._numbered(codes, table)

    def _test_masks(self, codes: Array) -> Iterator[Array]:
        count = count_of(codes)

        def mask(clusters: Array | Sequence[int]) -> Array:
            held = np.zeros(count, bool)
            held[np.asarray(clusters)] = True
            return held[codes]

        return map(mask, self._held_out(count))

    def split(
        self, X: Rows = None, y: Table | None = None, groups: Column | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """Positions of the training and test rows, split by split.

        Parameters
        ----------
        X : covariates, or the table
        y : table, optional
            Its columns `window` and `subject` give the clusters. Without them every row is one.
        groups : array, optional
            Each row's cluster, in the place of `subject`. It must not divide a window.

        Returns
        -------
        iterator of (train, test)
        """
        codes = self._clusters(X, y, groups)
        masks = self._test_masks(codes)
        self._review(count_of(codes), len(codes))
        return ((np.flatnonzero(~test), np.flatnonzero(test)) for test in masks)


class WindowKFold(WindowSplitter):
    """K folds with equally many whole clusters.

    Rows that share a window or a subject form a cluster. With under five such clusters the folds go
    by window. They also do, with a warning, if there are more folds than subjects. One long log,
    with fewer windows than folds, is cut into ten consecutive blocks of time.

    Parameters
    ----------
    n_splits : int, default 5
        The number of folds, at least 2.
    shuffle : bool, default False
        Draw the folds from `random_state`. By default they are as good as random too, but follow
        from the clusters' contents: a table has the same folds however its rows are sorted, its
        ids named or its times scaled.
    random_state : int or Generator, optional
        The seed of the shuffle.

    See Also
    --------
    LeaveTwoOut : Two clusters at a time.
    compare_models : Ranks several models on the same folds.

    Examples
    --------
    >>> from sklearn_window.intervals import from_durations
    >>> from sklearn_window.model_selection import WindowKFold
    >>> y = from_durations([1, 2, 3, 4, 5, 6], window=list("abacdd"))
    >>> [test.tolist() for train, test in WindowKFold(2).split(y)]
    [[0, 1, 2], [3, 4, 5]]
    """

    def __init__(self, n_splits: int = 5, shuffle: bool = False, random_state: Seed = None) -> None:
        self.n_splits = check_count("n_splits", n_splits, 2)
        self.shuffle = shuffle
        self.random_state = random_state
        if shuffle not in (False, True):
            raise ValueError(f"shuffle={shuffle!r} is not valid. Use True or False.")
        if random_state is not None and not shuffle:
            raise ValueError("random_state has no effect without shuffling. Pass shuffle=True.")

    def get_n_splits(
        self, X: Rows = None, y: Table | None = None, groups: Column | None = None
    ) -> int:
        """The number of folds. The arguments are not read."""
        return self.n_splits

    def _shortage(self, n_clusters: int) -> str | None:
        if n_clusters >= self.n_splits:
            return None
        return f"n_splits={self.n_splits} exceeds the {n_clusters} window(s) or group(s)."

    def _numbered(self, codes: Array, table: Table | None) -> Array:
        return codes if self.shuffle else scrambled(codes, table)

    def _held_out(self, n_clusters: int) -> Iterable[Array]:
        rng = make_generator(self.random_state)
        order = rng.permutation(n_clusters) if self.shuffle else np.arange(n_clusters)
        return np.array_split(order, self.n_splits)


class LeaveTwoOut(WindowSplitter):
    """Hold out two clusters at a time: the smallest test set in which `GapTimeCox` can be scored.

    Rows that share a window or a subject form a cluster; with under five such clusters, each window
    is one. By default every pair is held out, which is practical for up to about a hundred
    clusters. `n_rounds=1` tests every cluster once, at the cost of half as many fits as there are
    clusters.

    Parameters
    ----------
    max_splits : int, optional
        Use a random sample of this many distinct pairs, a million at most. It may leave most
        clusters untested, so prefer `n_rounds`.
    random_state : int or Generator, optional
        The seed of the sample or of the rounds.
    n_rounds : int, optional
        Pair off all clusters at random, so many times. An odd one out joins a pair.

    See Also
    --------
    WindowKFold : Fewer and larger folds.
    compare_models : Runs many small folds faster than `cross_val_score`.

    Examples
    --------
    >>> from sklearn_window.model_selection import LeaveTwoOut
    >>> durations = [1.0, 2.0, 3.0, 4.0, 5.0, 6.0]
    >>> LeaveTwoOut().get_n_splits(durations)
    15
    >>> tests = [test for train, test in LeaveTwoOut(n_rounds=1).split(durations)]
    >>> len(tests), sorted(int(row) for test in tests for row in test)
    (3, [0, 1, 2, 3, 4, 5])
    """

    n_rounds: int | None = None  # For splitters that were pickled without it.

    def __init__(
        self, max_splits: int | None = None, random_state: Seed = None, n_rounds: int | None = None
    ) -> None:
        self.max_splits = max_splits
        self.random_state = random_state
        self.n_rounds = n_rounds
        for name, value in ("max_splits", max_splits), ("n_rounds", n_rounds):
            if value is not None:
                check_count(name, value)
        if max_splits is not None and n_rounds is not None:
            raise ValueError("Pass max_splits or n_rounds, not both. A round tests every cluster.")

    def get_n_splits(
        self, X: Rows = None, y: Table | None = None, groups: Column | None = None
    ) -> int:
        """The number of pairs that `split` gives for the same arguments."""
        return self._count(count_of(self._clusters(X, y, groups)))

    def _shortage(self, n_clusters: int) -> str | None:
        if n_clusters >= (least := 4 if self.n_rounds else 3):
            return None
        return f"LeaveTwoOut needs at least {least} windows or groups, but there are {n_clusters}."

    def _count(self, n_clusters: int) -> int:
        pairs = comb(n_clusters, 2)
        count = min(pairs, self.max_splits or pairs)
        count = self.n_rounds * (n_clusters // 2) if self.n_rounds else count
        if count > _MAX_SPLITS:
            raise ValueError(
                f"{n_clusters:,} clusters give {count:,} pairs, over the limit of {_MAX_SPLITS:,}. "
                f"Pass {self._cheaper(n_clusters // 2 <= _MAX_SPLITS)}."
            )
        return count

    def _cheaper(self, one_round_fits: bool) -> str:
        if one_round_fits:
            return "n_rounds=1, which tests every cluster once, or a small max_splits instead"
        return "a small max_splits instead, or use WindowKFold"

    def _review(self, n_clusters: int, n_rows: int) -> None:
        count = self._count(n_clusters)
        if 8 * count * n_rows > _MAX_BYTES:
            warn(
                f"{count:,} pairs need as many fits, and {8e-9 * count * n_rows:,.0f} GB of memory "
                "in GridSearchCV, which holds all splits at once. Pass "
                f"{self._cheaper(4 * n_clusters * n_rows <= _MAX_BYTES)}."
            )

    def _held_out(self, n_clusters: int) -> Iterable[Array | Sequence[int]]:
        count, total = self._count(n_clusters), comb(n_clusters, 2)
        rng = make_generator(self.random_state)
        if self.n_rounds:
            rounds = (rng.permutation(n_clusters) for _ in range(self.n_rounds))
            return (pair for order in rounds for pair in np.array_split(order, n_clusters // 2))
        if count == total:
            return combinations(range(n_clusters), 2)
        return map(_pair, rng.choice(total, count, replace=False).tolist())


def _pair(number: int) -> tuple[int, int]:
    """The pairs (0, 1), (0, 2), (1, 2), (0, 3), ... by number."""
    second = (1 + isqrt(1 + 8 * number)) // 2
    return number - comb(second, 2), second
