"""scikit-learn's contract, and our own promises to users."""

import ast
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks

import sklearn_window as sw
from tests.stored.make import CASES
from tests.stored.make_wrapped import reports

SOURCE = Path(sw.__file__).parent


def expected_failures(estimator):
    names = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
    aliased = dict.fromkeys(names, "30 covariates on 15 rows are aliased")
    return {} if getattr(estimator, "alpha", 0) else aliased


# The checks fit a few tied class labels as durations, and such fits rightly warn.
@pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")
@parametrize_with_checks(
    [
        sw.WindowExponential(),
        sw.WindowWeibull(),
        sw.WindowGamma(),
        sw.WindowLogNormal(),
        sw.WindowLogLogistic(),
        sw.WindowMixedEffects(),
        # For these, a second fit to see whether the labels are frames would take most of the time.
        sw.WindowGeneralizedGamma(resolution="exact"),
        sw.WindowSpline(resolution="exact"),
        sw.WindowFamily(stats.weibull_min, resolution="exact"),
        sw.WindowMixture([sw.WindowExponential()] * 2, n_starts=1, resolution="exact"),
        sw.WaitingTimeMixture(resolution="exact"),
        # 30 covariates fit 15 rows exactly, so the penalty alone must outweigh rounding.
        sw.WindowWeibull(alpha=10),
        sw.WindowGPDTail(threshold=0.5),  # The checks' samples are too small for a top tenth.
    ],
    expected_failed_checks=expected_failures,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_covariates_that_give_the_durations_exactly_warn():
    x = np.arange(6.0)[:, None]
    with pytest.warns(sw.DoubtfulFitWarning, match="no finite estimate of the shape"):
        fit = sw.WindowWeibull().fit(x, np.exp(x[:, 0]))
    assert not fit.converged_
    assert np.isinf(fit.standard_errors_).all()
    with pytest.warns(sw.DoubtfulFitWarning, match="Covariates alone"):
        assert np.isnan(fit.score_samples(x)).all()


@pytest.mark.parametrize("name", CASES)
def test_every_estimator_clones_and_pickles_by_public_names(name):
    model, make = CASES[name]
    data = make()
    with pytest.raises(NotFittedError):
        clone(model).score(*data)
    fit = clone(model).fit(*data)
    stored = pickle.dumps(fit, protocol=0)
    assert pickle.loads(stored).score(*data) == fit.score(*data)
    modules = {
        line.rsplit(b"csklearn_window", 1)[1]
        for line in stored.split(b"\n")
        if b"csklearn_window" in line
    }
    assert not [module for module in modules if b"._" in module]
    assert b"cpandas" not in stored


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("stored/format_*.pickle")), ids=lambda p: p.stem
)
@pytest.mark.filterwarnings("ignore:The mean is unknown")
def test_what_a_release_stored_still_opens(path):
    for fit, X, table, scores, predictions in pickle.loads(path.read_bytes()).values():
        # A score of zero comes out as 1e-15 under some versions of NumPy.
        assert_allclose(fit.score_samples(X, table), scores, rtol=1e-8, atol=1e-14)
        assert_allclose(fit.predict(X), predictions, rtol=1e-8)
        if hasattr(fit, "summary"):
            assert len(fit.summary())


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("stored/wrapped_*.pickle")), ids=lambda p: p.stem
)
@pytest.mark.filterwarnings("ignore:The mean is unknown", "ignore:Trying to unpickle")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # NumPy 1's module names.
def test_stored_searches_baselines_and_bootstraps_report_what_they_did(path):
    fits, resampled, limits = pickle.loads(path.read_bytes())
    assert_allclose(resampled.summary(), limits)
    for model, X, numbers in fits:
        assert_allclose(reports(model, X), numbers, rtol=1e-8)
        inner = getattr(model, "best_estimator_", [model])[-1]
        assert_allclose(reports(pickle.loads(pickle.dumps(inner)), X), numbers, rtol=1e-8)
        assert clone(inner).get_params().keys() == inner.get_params().keys()


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="newer"):
        sw.WindowWeibull().__setstate__({"_format": 10**6})


LAYERS = [
    {"_helpers", "exceptions"},
    {"distributions"},
    {"_engine"},
    {"intervals"},
    {"_estimator", "datasets"},
    {"parametric", "tail", "nonparametric", "baselines"},
    {"competing", "multistate"},
    {"mixed", "boosting"},
    {"_tools"},
    {"gaptime"},
    {"inference", "model_selection", "metrics"},
    {"plotting"},
]


def test_imports_point_one_way():
    rank = {name: level for level, names in enumerate(LAYERS) for name in names}
    only_for_types = SOURCE / "_helpers" / "typing.py"
    for path in set(SOURCE.rglob("*.py")) - {SOURCE / "__init__.py", only_for_types}:
        own = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                package, part, *_ = f"{getattr(node, 'module', node.names[0].name)}.".split(".")
                if package == "sklearn_window" and part != own:
                    assert rank[part] < max(rank[own], 1), f"{path} imports {part}"
                assert rank[own] > 2 or package not in ("pandas", "sklearn"), path


def test_lifelines_and_matplotlib_are_imported_only_when_used():
    code = "import sys, sklearn_window; print({'lifelines', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
