import hashlib
import io
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from scipy import io as matlab
from scipy import stats

from sklearn_window.datasets import (
    _100car,
    fetch_100car,
    make_fleet,
    make_intercepted,
    make_windows,
)
from sklearn_window.distributions import Exponential, Weibull


@pytest.mark.parametrize("dist", [Weibull(0.5, 1), stats.weibull_min(0.5)], ids=["ours", "scipy"])
@pytest.mark.parametrize("dependence", [0, 0.9])
def test_windows_are_stationary_from_time_zero(dist, dependence):
    y = make_windows(
        dist, stats.uniform(1, 2), n_windows=20_000, dependence=dependence, random_state=0
    )
    for t in (0, 0.5, 2, 5.9):
        assert ((y.start <= t) & (t < y.stop)).sum() / 20_000 == pytest.approx(0.5, abs=0.012)
    left = y.duration[y.start == 0]
    for t in (0.1, 1, 5):
        assert (left > t).mean() == pytest.approx(Weibull(0.5).residual_sf(t), abs=0.015)
    assert (y.start > 0).sum() / 20_000 == pytest.approx(6 / 4, rel=0.025)


@pytest.mark.parametrize(
    "dist",
    [stats.invgauss(0.5), stats.rice(2), stats.lomax(1.5), stats.fisk(2.5), stats.beta(2, 0.5)],
    ids=lambda dist: dist.dist.name,
)
def test_scipy_distributions_give_their_residual_lives(dist):
    grid = np.linspace(0, dist.ppf(0.9), 2001)
    below = np.cumsum(dist.sf((grid[1:] + grid[:-1]) / 2)) * grid[1] / dist.mean()
    windows = make_windows(dist, n_windows=10_000, length=1.01 * grid[-1], random_state=0)
    found = make_intercepted(dist, 10_000, observe="both", random_state=0)
    for left in windows.duration[windows.start == 0], found.duration, found.age:
        assert np.abs(np.searchsorted(np.sort(left), grid[1:]) / 10_000 - below).max() < 0.017


def test_windows_that_hold_an_interval():
    y = make_windows(
        Exponential(0.2), Exponential(6), n_windows=500, count_empty=False, random_state=0
    )
    assert y.window.nunique() == 500
    with pytest.raises(ValueError, match="finite"):
        make_windows(stats.pareto(0.5))
    with pytest.raises(ValueError, match="limit"):
        make_windows(Exponential(1e-9))


def test_the_fleet_has_its_stated_hazard():
    y = make_fleet(
        5000, gap_effect=lambda gap: np.where(gap < 10, 5.0, 1.0), season=0, random_state=0
    ).dropna()
    events, early = y.censoring == "nc", y.duration.clip(upper=10).sum()
    assert (events & (y.duration < 10)).sum() / early == pytest.approx(5 * 0.0024, rel=0.07)
    assert (events & (y.duration > 10)).sum() / (y.duration.sum() - early) == pytest.approx(
        0.0024, rel=0.04
    )
    assert 2800 < make_fleet(random_state=0).censoring.isin(["nc", "lc"]).sum() < 3200


@pytest.fixture
def served(monkeypatch):
    """Two small files of our own on a loopback server, which the fetcher is pointed at."""
    files = {}
    for name, values in ("S", [0.0, 1.0, 5.3]), ("L", [0.5, 2.0, 0.7]):
        matlab.savemat(content := io.BytesIO(), {name: values})
        files[f"{name}_Merged_200ms.mat"] = content.getvalue()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Length", str(files.get("length", len(files[self.path[1:]]))))
            self.end_headers()
            self.wfile.write(files[self.path[1:]])

        def log_message(self, *arguments):
            """Keep the test output quiet."""

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(_100car, "_URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr(
            _100car, "_SHA256", {k: hashlib.sha256(v).hexdigest() for k, v in files.items()}
        )
        yield files
        server.shutdown()


def test_fetching_downloads_once_and_checks_the_cache(served, tmp_path):
    with pytest.raises(OSError, match="download_if_missing"):
        fetch_100car(data_home=tmp_path, download_if_missing=False)
    assert fetch_100car(data_home=tmp_path / "new").censoring.tolist() == ["lc", "nc", "rc"]
    served.clear()
    assert len(fetch_100car(data_home=tmp_path / "new")) == 3
    (tmp_path / "new" / "S_Merged_200ms.mat").write_bytes(b"cut short")
    with pytest.raises(OSError, match=r"checksum.*delete it"):
        fetch_100car(data_home=tmp_path / "new")


def test_a_damaged_download_is_not_kept(served, tmp_path):
    served["S_Merged_200ms.mat"] = b"an error page"
    with pytest.raises(OSError, match="checksum"):
        fetch_100car(data_home=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_download_cut_short_is_our_error_and_a_saved_file_serves(served, tmp_path):
    served["length"] = 10**6
    with pytest.raises(OSError, match=r"Could not download.*Save it as"):
        fetch_100car(data_home=tmp_path)
    for name in "SL":
        (tmp_path / f"{name}_Merged_200ms.mat").write_bytes(served[f"{name}_Merged_200ms.mat"])
    assert len(fetch_100car(data_home=tmp_path)) == 3


def test_the_cache_has_the_permissions_of_any_other_file(served, tmp_path):
    fetch_100car(data_home=tmp_path)
    (tmp_path / "other").touch()
    assert len({path.stat().st_mode for path in tmp_path.iterdir()}) == 1
