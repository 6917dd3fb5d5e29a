import os
import sys
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

from sklearn_window.datasets import make_windows
from sklearn_window.distributions import Exponential, Weibull

matplotlib.use("Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # For the workers, which already fill the cores.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """Other people's data, which are not part of this project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("SKLEARN_WINDOW_DATA", default))
    if not folder.is_dir():
        pytest.skip("the real data sets are absent; name their folder in SKLEARN_WINDOW_DATA")
    return folder


@pytest.fixture
def windows():
    """All four kinds of row, several to a window."""
    return make_windows(Weibull(1.4, 2), Exponential(2), n_windows=400, length=5, random_state=0)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
