"""An option is honoured, or is refused. A new estimator joins by being exported."""

import pytest
from sklearn.base import clone

from tests.estimators import CLASSES, arguments, example

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")


@pytest.mark.parametrize("name", CLASSES)
def test_no_option_is_left_unread(name):
    """A value that means nothing could pass only if the fit ignored it."""
    model, y = example(name)
    if name == "WindowGPDTail":  # Its quantile is for when no threshold is given.
        model.set_params(threshold=None)
    for option in model.get_params(deep=False):
        with pytest.raises((TypeError, ValueError), match=f"nonsense|{option}"):
            clone(model).set_params(**{option: "nonsense"}).fit(*arguments(model, y))
