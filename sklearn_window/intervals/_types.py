"""The forms that the builders' arguments take."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from sklearn_window._helpers.typing import Array, Column

Unit: TypeAlias = str | dt.timedelta | np.timedelta64 | None
Length: TypeAlias = float | str | dt.timedelta | np.timedelta64

if TYPE_CHECKING:
    # One value for all rows, or one for each.
    ByRow: TypeAlias = Column | dt.date | dt.timedelta
    # The same, or a mapping from window ids, which may be of any type.
    ByWindow: TypeAlias = ByRow | Mapping[Any, object]
    # Row labels or values, to be shown in a message.
    Labels: TypeAlias = pd.Index | Sequence[object] | Array
else:
    ByRow = ByWindow = Labels = object

# Checks a column and returns its values, given the column, its name and its row labels.
Reader: TypeAlias = Callable[[ByRow, str, Labels], Array]
