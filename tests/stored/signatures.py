"""List the public names with their signatures: `python tests/stored/signatures.py`.

Run against a release, its output is what `signatures_<format>.txt` holds.
"""

import inspect

from sklearn.base import BaseEstimator

import sklearn_window


def public_names():
    """Each public function and class, by its dotted name."""
    modules = {"": sklearn_window}
    for name in sklearn_window.__all__:
        if inspect.ismodule(item := getattr(sklearn_window, name)):
            modules[f"{name}."] = item
    found = {p + name: getattr(m, name) for p, m in modules.items() for name in m.__all__}
    return {name: item for name, item in found.items() if not inspect.ismodule(item)}


def members(cls):
    """The public methods and properties that this package gives a class."""
    for name in dir(cls):
        owner = next((c for c in cls.__mro__ if name in vars(c)), BaseEstimator)
        ours = owner.__module__.startswith("sklearn_window") and not name.endswith("_request")
        if ours and not name.startswith("_"):
            yield name, getattr(cls, name)


def parameters(item):
    """Each as `name` or `name=default`, after a `*` if it is keyword-only."""
    try:
        found = inspect.signature(item).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        "*" * (p.kind is p.KEYWORD_ONLY)
        + p.name
        + ("" if p.default is p.empty else f"={getattr(p.default, '__name__', p.default)}")
        for p in found
        if not p.name.startswith("_") and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    ]


def signatures():
    found = {}
    for name, item in public_names().items():
        found[name] = parameters(item)
        for member, value in members(item) if inspect.isclass(item) else ():
            found[f"{name}.{member}"] = parameters(value)
    return found


if __name__ == "__main__":
    for name, own in signatures().items():
        print(name, *own)
