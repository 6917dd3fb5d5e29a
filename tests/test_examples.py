import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
SNIPPETS = {
    page.name: found
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (
        found := re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    )
}


@pytest.mark.parametrize("page", SNIPPETS)
def test_snippets_run_and_print_what_the_page_shows(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "snippet"}
    for snippet in SNIPPETS[page]:
        exec(compile(snippet, page, "exec"), namespace)
        shown = " ".join(re.findall(r"^#>(.*)", snippet, re.M))
        assert capsys.readouterr().out.split() == shown.split()
    plt.close("all")


def test_the_quick_start_is_near_the_truth():
    found = runpy.run_path(str(ROOT / "examples" / "quickstart.py"))["table"]
    assert found.sklearn_window.tolist() == pytest.approx(found.truth.tolist(), rel=0.05)
    assert (found.naive < 0.8 * found.truth).all()


def test_a_slice_of_the_random_problems():
    solve = runpy.run_path(str(ROOT / "examples" / "benchmarks" / "steadiness.py"))["solve"]
    results = [solve(seed) for seed in range(56)]
    assert [fault for _, _, fault in results if fault] == []
    assert sum(outcome == "fitted" for _, outcome, _ in results) > 33
    assert solve(8790) == ("MixedEffects", "warning", None)  # Its curvature overflows on the way.
