"""Long work shows itself in a terminal, and nowhere else."""

import sys

import pytest

import sklearn_window as sw

Y = sw.datasets.make_windows(sw.distributions.Weibull(1.4), n_windows=50, random_state=0)
WORK = {
    "Fitting": lambda: sw.WindowWeibull().fit(Y),
    "Profiling": lambda: sw.inference.profile_interval(sw.WindowWeibull(), Y, parameter="shape"),
    "resample": lambda: sw.inference.bootstrap(sw.WindowWeibull(), Y, n_resamples=3),
}


@pytest.mark.parametrize("word", WORK)
@pytest.mark.parametrize(("terminal", "patience"), [(True, 0), (False, 0), (True, 1e9)])
def test_only_long_work_in_a_terminal_shows(word, terminal, patience, monkeypatch, capsys):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr("sklearn_window._helpers.progress.PATIENCE", patience)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    WORK[word]()
    assert (word in capsys.readouterr().err) == (terminal and not patience)
