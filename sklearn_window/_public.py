"""Giving public classes their public address."""

from typing import Any


def publish(namespace: dict[str, Any]) -> None:
    """Make a package the home of the classes it exports.

    A pickle stores that address, so private files can move without breaking what users saved.
    """
    for name in namespace["__all__"]:
        if isinstance(namespace[name], type):
            namespace[name].__module__ = namespace["__name__"]
