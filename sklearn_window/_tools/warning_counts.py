"""Summing up the warnings of many refits."""

import re
from collections import Counter
from collections.abc import Iterable


def gist(message: str) -> str:
    """A warning's opening words, without the numbers and names that vary from fit to fit."""
    return re.sub(r"\[.*?\]|'[^' ]*'|[-+]?\d[\d.,]*(e[-+]?\d+)?", "", message)[:40]


def commonest_new(warned: Iterable[list[str]], known: list[str]) -> tuple[int, str]:
    """How many refits had a warning that is not among the `known`, and the commonest such."""
    old = set(map(gist, known))
    new = [found for each in warned if (found := [m for m in each if gist(m) not in old])]
    messages = [message for each in new for message in each]
    counts = Counter(map(gist, messages))
    return len(new), max(messages, key=lambda message: counts[gist(message)], default="")
