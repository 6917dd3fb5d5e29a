"""Centring and scaling covariates, and finding those that cannot be estimated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg.lapack import dpotrf
from scipy.sparse import csr_array

from sklearn_window._helpers.rounding import LENGTH_ROUNDING
from sklearn_window._helpers.typing import Array
from sklearn_window.exceptions import NoEstimateError

RIDGE_NOTE = "ridge penalty: credible intervals"

# Sparse products pay for at least this many columns, of which at most this proportion is not zero.
_WIDE = 30
_SPARSE = 0.1


@dataclass(frozen=True)
class SparseMatrix:
    """`entries - shift`: columns such as a category's, which would be sparse if not centred.

    It multiplies and is indexed as an array is. Only a choice of columns makes it dense.
    """

    entries: csr_array
    shift: Array  # By column.

    __array_ufunc__ = None  # So that `array @ self` comes to `__rmatmul__`.

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[0], len(self.shift)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        dense: Array = self.entries.toarray()
        dense -= self.shift
        return dense

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple):
            return SparseMatrix(self.entries[key], self.shift)
        rows, columns = key
        if not _is_everything(rows):
            return self[rows][:, columns]
        if _is_everything(columns):
            return self
        chosen = np.arange(len(self.shift))[columns]
        part = SparseMatrix(self.entries[:, chosen.ravel()], self.shift[chosen.ravel()])
        return np.reshape(np.asarray(part), (len(self), *chosen.shape))

    def __sub__(self, row: Array) -> "SparseMatrix":
        return SparseMatrix(self.entries, self.shift + row)

    def __matmul__(self, other: Array) -> Array:
        product: Array = self.entries @ other
        product -= self.shift @ other
        return product

    def __rmatmul__(self, other: Array) -> Array:
        return np.asarray(other @ self.entries - other.sum(axis=-1)[..., None] * self.shift)


def _is_everything(key: object) -> bool:
    return key is Ellipsis or (isinstance(key, slice) and key == slice(None))


Matrix: TypeAlias = Array | SparseMatrix


def linear_predictor(Z: Matrix, slopes: Array) -> Array:
    """`Z @ slopes`. For a single column, NumPy's operator takes eight times as long as this."""
    return Z.dot(slopes) if isinstance(Z, np.ndarray) else Z @ slopes


def gram(left: Matrix, weight: Array, right: Matrix) -> Array:
    """`left.T @ diag(weight) @ right`, over any leading axes. Two sparse ones must be the same."""
    if not isinstance(left, SparseMatrix):
        return (left.swapaxes(-1, -2) * weight[..., None, :]) @ right
    if not isinstance(right, SparseMatrix):
        return gram(right, weight, left).T
    own, shift = left.entries, left.shift
    data = own.data * weight.repeat(np.diff(own.indptr))
    products = (own.T @ csr_array((data, own.indices, own.indptr), own.shape)).toarray()
    half = np.outer(np.bincount(own.indices, data, len(shift)) - weight.sum() * shift / 2, shift)
    return np.asarray(products - half - half.T)


def weighted_squares(matrix: Array, weight: Array) -> Array:
    """`gram` of a long dense matrix with itself, in pieces that fit the processor's cache."""
    size = matrix.shape[1]
    total, step = np.zeros((size, size)), max(60_000 // max(size, 1), 1000)
    for first in range(0, len(matrix), step):
        piece = matrix[first : first + step]
        total += gram(piece, weight[first : first + step], piece)
    return total


@dataclass
class Design:
    """Covariates as `(X - center) / spread`, with their correlation matrix."""

    matrix: Matrix
    center: Array
    spread: Array
    correlation: Array

    @cached_property
    def Z(self) -> Array:
        """`matrix` as a plain array. For products, `matrix` is faster."""
        return np.asarray(self.matrix)

    def take(self, rows: Array | slice) -> "Design":
        """Some rows, on the scale of them all."""
        return Design(self.matrix[rows], self.center, self.spread, self.correlation)


def take_rows(Z: Matrix, rows: Array) -> Matrix:
    """`Z[rows]`, stored column by column, which makes its products faster."""
    if isinstance(Z, SparseMatrix):
        return Z[rows]
    return Z.T.take(rows, axis=1).T if Z.flags.f_contiguous else np.asfortranarray(Z.take(rows, 0))


def standardize(
    X: Array | None, weight: Array, names: Sequence[str], penalized: bool = False
) -> Design:
    """Under a penalty, aliased columns pass, and a constant one becomes zero."""
    if X is None or not X.shape[1]:
        return Design(np.empty((len(weight), 0)), np.empty(0), np.empty(0), np.empty((0, 0)))
    if X.shape[1] >= max(len(X), 100) and not penalized:  # With few, the culprits can be named.
        raise NoEstimateError(
            f"{X.shape[1]:,} covariates are aliased (collinear) over the {len(X):,} sample(s) "
            "fitted. Use fewer, or give a ridge penalty such as alpha=0.1."
        )
    proportion = weight / weight.sum()
    Z, center = _centered(X, proportion)
    if isinstance(Z, SparseMatrix) or proportion.min() < proportion.max():
        products = gram(Z, proportion, Z)
    else:
        products = Z.T @ Z * proportion[0]
    spread = np.sqrt(np.maximum(products.diagonal(), 0.0))
    constant = spread <= LENGTH_ROUNDING * np.abs(center)
    if penalized:
        spread[constant] = 1.0
        products[constant] = products[:, constant] = 0.0
    elif constant.any():
        column = int(np.argmax(constant))
        raise NoEstimateError(
            f"Covariate {names[column]!r} is constant ({center[column]:g}) over the {len(X)} "
            "sample(s) fitted, so its effect cannot be estimated. Drop it; the model has its "
            "own intercept."
        )
    correlation = products / spread / spread[:, None]
    if not penalized:
        _refuse_aliased(correlation, names, len(X))
    factor = ~constant / spread
    if isinstance(Z, SparseMatrix):
        Z.entries.data *= factor[Z.entries.indices]
        return Design(SparseMatrix(Z.entries, Z.shift * factor), center, spread, correlation)
    Z *= factor
    return Design(Z, center, spread, correlation)


def _centered(X: Array, proportion: Array) -> tuple[Matrix, Array]:
    """`X` less its mean, and that mean. A constant column becomes exactly zero."""
    probe = X[:: 1 + len(X) // 200]
    if X.shape[1] < _WIDE or np.count_nonzero(probe) > _SPARSE * probe.size:
        Z = X - X[0]
        offset = proportion @ Z
        Z -= offset
        return Z, X[0] + offset
    filled = X != 0
    if X.flags.f_contiguous:
        columns, rows = np.divmod(np.flatnonzero(filled.T), len(X))
    else:
        rows, columns = np.divmod(np.flatnonzero(filled), X.shape[1])
    values = X[rows, columns]
    # A column without zeros may lie far from zero, where its squares would lose their digits.
    origin = np.where(np.bincount(columns, minlength=X.shape[1]) == len(X), X[0], 0.0)
    entries = csr_array((values - origin[columns], (rows, columns)), X.shape)
    offset = proportion @ entries
    return SparseMatrix(entries, offset), origin + offset


def _refuse_aliased(correlation: Array, names: Sequence[str], n_rows: int) -> None:
    if not dpotrf(correlation - 1e-9 * np.eye(len(correlation)))[1]:
        return
    strengths, axes = np.linalg.eigh(correlation)
    if strengths[0] < 1e-10:
        involved = np.abs(axes[:, strengths < 1e-10]).max(axis=1) > 1e-4
        raise NoEstimateError(
            f"Covariates {[n for n, bad in zip(names, involved, strict=True) if bad]} are aliased "
            f"(collinear) over the {n_rows} sample(s) fitted. Drop one of them; with one-hot "
            "columns use OneHotEncoder(drop='first')."
        )
