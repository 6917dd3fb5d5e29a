"""Type aliases."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None

if TYPE_CHECKING:
    import pandas as pd
    from sklearn.base import BaseEstimator

    # What users pass. A polars or Arrow object may stand wherever a pandas one does.
    Column: TypeAlias = pd.Series | ArrayLike
    Table: TypeAlias = pd.DataFrame | Mapping[str, Column] | Column
    Covariates: TypeAlias = pd.DataFrame | Array | Sequence[Sequence[float]]
    # The first argument of `fit`: covariates, the table alone, or nothing.
    Rows: TypeAlias = Covariates | Table | None
    # An estimator of this package, alone or inside pipelines and searches.
    Model: TypeAlias = BaseEstimator
else:
    Column = Table = Covariates = Rows = Model = object
