"""Giving public classes their public address."""

from typing import Any


def publish(namespace: dict[str, Any]) -> None:
    """Make a package the home of the classes it exports.

    A pickle stores that address, so private files can move without breaking what users saved.
    """
    package = namespace["__name__"]
    for name in namespace["__all__"]:
        item = namespace[name]
        if isinstance(item, type) and item.__module__.startswith(f"{package}."):
            item.__module__ = package
