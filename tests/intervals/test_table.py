import io

import numpy as np
import pandas as pd
import pytest
from lifelines.datasets import load_lung
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sklearn_window import DoubtfulFitWarning, WindowGPDTail, WindowWeibull
from sklearn_window.intervals import check_intervals, from_durations, from_signal, from_spans
from sklearn_window.intervals._table import declared_period


def test_every_form_of_a_table_gives_one_fit(windows):
    truth = WindowWeibull().fit(windows).summary()
    forms = [
        pd.read_csv(io.StringIO(windows.to_csv())),
        windows.to_dict("list"),
        windows.to_records(index=False),
        windows.convert_dtypes(),
        windows.astype({"censoring": "category", "window": "category"}),
        windows.assign(
            censoring=windows.censoring.str.upper() + " ", window=windows.window.map(str)
        ),
        windows.sample(frac=1, random_state=0),
    ]
    for form in forms:
        assert_frame_equal(WindowWeibull().fit(form).summary(), truth, rtol=1e-9)


def test_plain_durations_are_complete():
    assert check_intervals([1, 2]).to_dict("list") == {
        "duration": [1, 2],
        "censoring": ["nc", "nc"],
    }


def test_infinite_and_equal_upper_bounds_mean_censored_and_exact():
    y = from_durations([1, 2], duration_upper=[np.inf, 2])
    assert check_intervals(y).censoring.tolist() == ["rc", "nc"]


@pytest.mark.parametrize("days", [1, 30.4])
def test_a_patients_age_warns_once_until_it_is_renamed(days):
    """R: survreg(Surv(time, status) ~ 1, lung) has the scale exp(6.0349)."""
    lung = load_lung()
    y = lung.assign(duration=lung.time / days, censoring=np.where(lung.status, "nc", "rc"))
    for X in None, y[["age"]]:
        with pytest.warns(DoubtfulFitWarning, match="delayed entry.*patient_age") as caught:
            WindowWeibull(resolution="exact").fit(X, y)
        assert len(caught) == 1
    fit = WindowWeibull(resolution="exact").fit(y.rename(columns={"age": "patient_age"}))
    assert fit.scale_ * days == pytest.approx(np.exp(6.0349), rel=1e-4)


def test_true_delayed_entry_warns_only_if_it_is_late_or_a_covariate():
    rng = np.random.default_rng(0)
    y = from_durations(rng.exponential(5, 500), age=rng.uniform(0, 30, 500))
    WindowWeibull().fit(y)
    with pytest.warns(DoubtfulFitWarning, match="covariate"):
        WindowWeibull().fit(y[["age"]].to_numpy() / 10 - 1, y)
    late = y.assign(age=y.age - y.age.min() + 65)
    with pytest.warns(DoubtfulFitWarning, match="subtract 65"):
        WindowWeibull().fit(late)
    assert WindowWeibull().fit(late.assign(age=late.age - 65)).scale_ == pytest.approx(5, rel=0.3)


def test_fits_leave_their_input_alone(windows):
    X, weight = np.linspace(0, 1, len(windows))[:, None], np.full(len(windows), 2.0)
    before = windows.copy()
    X.flags.writeable = weight.flags.writeable = False
    for model in WindowWeibull(), WindowGPDTail(1.0):
        model.fit(X, windows, weight).score(X, windows, weight)
    assert_frame_equal(windows, before)


def test_covariates_by_window_line_up(windows):
    by_window = pd.DataFrame({"x": np.random.default_rng(0).normal(size=400)})
    X = by_window.loc[windows.window]
    assert_allclose(
        WindowWeibull().fit(X, windows).coef_, WindowWeibull().fit(X.to_numpy(), windows).coef_
    )
    with pytest.raises(ValueError, match=r"400 rows.*loc\[y.window\]"):
        WindowWeibull().fit(by_window, windows)
    with pytest.raises(ValueError, match="different indexes"):
        WindowWeibull().fit(X.reset_index(drop=True).iloc[::-1], windows)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([np.array([(True, 1.0)], dtype=[("event", "?"), ("time", "f8")])], "from_durations"),
        ([pd.DataFrame({"duration": [1.0], "event": [1]})], "from_durations"),
        ([np.ones((5, 2))], "from_durations"),
        ([np.array([1.0, 2.0]), np.array([1, 0])], "from_durations"),
        ([pd.DataFrame({"duration": pd.to_timedelta([1], unit="D"), "censoring": "nc"})], "unit="),
        ([pd.DataFrame({"town": ["a", "b"]}), [1, 2]], "'town' is 'a' in row 0.*OneHotEncoder"),
        ([np.array([["a"], ["b"]]), [1, 2]], "OneHotEncoder"),
        ([pd.DataFrame({"x": [1, np.nan]}), [1, 2]], "'x' is nan in row 1"),
        ([pd.DataFrame({"x": [1, 2, 4], "one": 1}), [1, 2, 3]], "'one' is constant"),
        (
            [pd.DataFrame({"a": [1, 2, 4, 3], "b": [3, 5, 9, 7], "c": [1, 0, 0, 0]}), [1, 2, 3, 4]],
            r"\['a', 'b'\] are aliased",
        ),
        ([pd.DataFrame({"scale": [1, 2, 4, 3]}), [1, 5, 3, 4]], "Rename"),
        ([None, [1, 2], [1, -1]], "sample_weight is -1.0 in row 1"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        WindowWeibull().fit(*arguments)


def test_a_table_declares_one_period():
    epochs = from_signal([1, 0, 1, 1], period="30s", unit="min", state=1, epochs=True)
    assert epochs.epoch_period.tolist() == [0.5, 0.5]
    assert declared_period(epochs) == declared_period(epochs.to_dict("list")) == 0.5
    assert declared_period(epochs.assign(span_period=[np.nan, 0.5], event_period=0)) == 0.5
    assert declared_period(from_spans([1], [3], window_stop=8, period=2)) == 2
    assert declared_period(from_signal([1, 0], period=1, state=1)) is None
    assert declared_period([1.0, 2.0]) is None
    with pytest.raises(ValueError, match=r"epoch_period is 0.5 in row 0.*span_period is also 1"):
        declared_period(epochs.assign(span_period=1))
    with pytest.raises(ValueError, match=r"epoch_period is 2.0 in row 1.*separately"):
        declared_period(epochs.assign(epoch_period=[0.5, 2]))
    with pytest.raises(ValueError, match=r"-1\.0 in row 0"):
        declared_period(epochs.assign(epoch_period=-1))
