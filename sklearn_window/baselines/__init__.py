"""lifelines' fitters with this package's `fit`, `predict` and `score`, to rank beside ours.

lifelines has no form for a row that was already running at an unknown age. The option `running`
picks what people do with such rows today:

- "drop": leave them out. This is valid, but wastes the longest intervals.
- "fresh": pretend that they began when the window opened, so lc is whole and dc right-censored.
- "censored": treat both as right-censored at the length seen.

Rows of known age are left-truncated, which lifelines does support. Held-out rows are always scored
by the correct likelihood. The fitted lifelines object is `fitter_`.
"""

from sklearn_window._helpers.public import publish
from sklearn_window.baselines._calendar import LifelinesTimeVaryingCox
from sklearn_window.baselines._durations import LifelinesCox, LifelinesKaplanMeier, LifelinesWeibull

__all__ = ["LifelinesCox", "LifelinesKaplanMeier", "LifelinesTimeVaryingCox", "LifelinesWeibull"]
publish(globals())
