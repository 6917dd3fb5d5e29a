"""The public surface: what releases promised, and what every name must explain."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

from tests.stored.signatures import parameters, public_names, signatures

ROOT = Path(__file__).parents[1]
NAMES = public_names()


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/stored/*.txt")), ids=lambda p: p.stem)
def test_calls_written_for_a_release_still_bind(path):
    today = signatures()
    for name, *old in map(str.split, path.read_text(encoding="utf-8").splitlines()):
        new = today[name]
        positional = [p for p in old if not p.startswith("*")]
        assert [p.split("=")[0] for p in new[: len(positional)]] == [
            p.split("=")[0] for p in positional
        ], name
        defaults, before = (dict(p.lstrip("*").partition("=")[::2] for p in s) for s in (new, old))
        for key, value in before.items():
            # "auto" is the old "drop" wherever that gave the documented model.
            assert value in ("", defaults[key]) or (name, key) in CHANGED, (name, key)
        assert all(defaults[key] for key in defaults.keys() - before.keys()), name


CHANGED = {("GapTimeCox", "unknown_age"), ("gaptime.GapTimeCox", "unknown_age")}


@pytest.mark.parametrize("name", NAMES)
def test_every_public_name_is_explained_and_its_example_runs(name):
    item = NAMES[name]
    text = inspect.getdoc(item)
    described = set(re.findall(r"\w+", " ".join(re.findall(r"^\w[\w, ]*(?= :|$)", text, re.M))))
    assert {p.lstrip("*").split("=")[0] for p in parameters(item)} <= described
    assert "See Also\n" in text
    assert inspect.isclass(item) or "Returns\n" in text
    assert f"   {name.split('.')[-1]}\n" in (ROOT / "docs" / "api.rst").read_text(encoding="utf-8")
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted and not outcome.failed
