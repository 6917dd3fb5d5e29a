"""Survey strata, against R's survey package and against their definition."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_window as sw
from sklearn_window import inference


def survey(sizes=(2, 3, 2, 4, 2, 3), each=12):
    """Strata with so many clusters, whose ids restart. The strata differ much."""
    rng = np.random.RandomState(0)
    stratum = np.repeat(np.arange(len(sizes)), sizes).repeat(each)
    subject = np.concatenate([np.arange(size) for size in sizes]).repeat(each)
    x, effect = rng.normal(size=len(stratum)), rng.normal(0, 0.2, sum(sizes)).repeat(each)
    t = rng.weibull(1.4, len(x)) * np.exp(0.3 * x + effect + 0.4 * stratum)
    weight = rng.uniform(1, 3, len(x)) * (1 + stratum % 2)
    columns = {"duration": t.clip(max=6), "censoring": np.where(t < 6, "nc", "rc"), "x": x}
    design = {"subject": subject, "survey_stratum": stratum, "survey_weight": weight}
    return pd.DataFrame(columns | design)
