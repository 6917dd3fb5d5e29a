"""Typed results, and the plain form in which pickles hold them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

_TAG = "__result__"


@dataclass(frozen=True, eq=False)
class Result:
    """What an engine returns and an estimator keeps.

    Fields hold numbers, strings, arrays, lists, public classes of this package and other results.
    A pickle stores the class's name and the fields' names, so a class may move to another file,
    and may gain a field that has a default, without a new format.
    """

    _by_name: ClassVar[dict[str, type["Result"]]] = {}

    def __init_subclass__(cls) -> None:
        Result._by_name[cls.__name__] = cls


def tagged(name: str, /, **fields: object) -> dict[str, object]:
    """The plain form of the result class called `name`."""
    return {_TAG: name, **fields}


def to_plain(value: object) -> object:
    if isinstance(value, Result):
        names = [name for name in value.__dataclass_fields__ if name != "_by_name"]
        return tagged(type(value).__name__, **{k: to_plain(getattr(value, k)) for k in names})
    return [to_plain(item) for item in value] if isinstance(value, list) else value


def from_plain(value: object) -> object:
    if isinstance(value, dict) and _TAG in value:
        fields = {name: from_plain(item) for name, item in value.items() if name != _TAG}
        return Result._by_name[value[_TAG]](**fields)
    return [from_plain(item) for item in value] if isinstance(value, list) else value


def renamed(value: object, classes: dict[str, str], fields: Mapping[str, str | None]) -> object:
    """A plain form in which these classes and fields have their new names; None drops a field."""
    if isinstance(value, dict) and _TAG in value:
        items = {fields.get(k, k): renamed(item, classes, fields) for k, item in value.items()}
        items.pop(None, None)
        return items | {_TAG: classes.get(value[_TAG], value[_TAG])}
    return [renamed(item, classes, fields) for item in value] if isinstance(value, list) else value
