"""The functions that a formula may call, and the evaluation of one of its expressions."""

import ast
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import count
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from sklearn_window._helpers.options import check_count
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn

# What one call of a function learned from the fitted rows, such as the knots of a spline.
State: TypeAlias = dict[str, Any]

# A column's name between backticks or in Q(), or else a string, which is left alone.
_QUOTED = re.compile(r"""`([^`]*)`|\bQ\((['"])(.*?)\2\)|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_MODULES = ("np", "contr")
_BUILTINS = {"abs": abs, "bool": bool, "float": float, "int": int, "round": round, "str": str}
_ONLY_TREATMENT = "Levels are contrasted with a reference. Name it as in C(x, Treatment('a'))"
_FROM_R = {
    "factor": "Use C().",
    "relevel": "Use C(column, Treatment(level)).",
    "strata": "Use the option strata of GapTimeCox.",
    "cluster": "Put the ids in the table's column 'subject'.",
    "frailty": "Use the option frailty of GapTimeCox, or WindowMixedEffects.",
}


class Treatment(NamedTuple):
    """Contrasts with the level `base`."""

    base: object = None


class _Contrasts:
    """`contr`, as formulaic spells it."""

    treatment = Treatment

    def __getattr__(self, name: str) -> None:
        raise AttributeError(_ONLY_TREATMENT)


def _category(
    values: pd.Series,
    contrasts: Treatment | type[Treatment] = Treatment,
    *,
    levels: Sequence[object] | None = None,
    _state: State,
) -> pd.Categorical:
    """`C()`. The order of the levels matters only in the fit, which remembers it."""
    found = pd.Categorical(values)
    if _state:
        return found
    _state["is_fitted"] = True
    if not (contrasts is Treatment or isinstance(contrasts, Treatment)):
        raise ValueError(_ONLY_TREATMENT)
    order = found.categories.tolist() if levels is None else list(levels)
    if left_out := [level for level in found.unique().tolist() if level not in order]:
        raise ValueError(f"The column holds {left_out[0]!r}, which levels lacks. List every level")
    if isinstance(contrasts, Treatment) and contrasts.base is not None:
        if contrasts.base not in order:
            raise ValueError(f"{contrasts.base!r} is not a level. Use one of {order[:20]}")
        order.insert(0, order.pop(order.index(contrasts.base)))
    return found.set_categories(order)


def _b_spline(x: pd.Series, *arguments: Any, _state: State, **options: Any) -> object:
    """`bs()`. As in R it extrapolates, since a held-out fold often lies beyond the other rows."""
    from formulaic.transforms import basis_spline

    if _state and "extrapolation" not in options:
        low, high = _state["lower_bound"], _state["upper_bound"]
        beyond = np.maximum(low - np.asarray(x), np.asarray(x) - high)
        if beyond.max() > (high - low) / 4:
            warn(
                f"bs() was fitted to values from {low:g} to {high:g}, and its polynomials say "
                f"little about {np.asarray(x)[beyond.argmax()]:g}. Use ns(), which continues as a "
                "straight line, or bs(..., extrapolation='clip')."
            )
    return basis_spline(x, *arguments, _state=_state, **{"extrapolation": "extend", **options})


def _natural_spline(
    x: pd.Series, df: int | None = None, knots: Sequence[float] | None = None, *, _state: State
) -> Array:
    """`ns()`: cubic B-splines, combined so that they are straight beyond the outer knots."""
    values = np.asarray(x, float)
    if not _state:
        if (df is None) == (knots is None):
            raise ValueError("Give either df or knots")
        if knots is None:
            knots = np.quantile(values, np.linspace(0, 1, check_count("df", df) + 1)[1:-1]).tolist()
        every = [float(values.min()), *sorted(knots), float(values.max())]
        if np.any(np.diff(every) <= 0):
            raise ValueError(f"The knots {every} must rise. Use a lower df, or other knots")
        _state["knots"] = every
    ends = _state["knots"][0], _state["knots"][-1]
    basis = BSpline(np.pad(_state["knots"], 3, "edge"), np.eye(len(_state["knots"]) + 2)[:, 1:], 3)
    straight = np.linalg.qr(basis(ends, 2).T, "complete")[0][:, 2:]
    inside = np.clip(values, *ends)
    return np.asarray((basis(inside) + (values - inside)[:, None] * basis(inside, 1)) @ straight)


@cache
def _functions() -> tuple[dict[str, object], dict[str, Callable[..., object]]]:
    """Those without a state, and those with one. formulaic is imported on first use."""
    from formulaic.transforms import TRANSFORMS

    plain: dict[str, object] = {
        **{name: getattr(np, name) for name in ("exp", "log", "log10", "log1p", "log2", "sqrt")},
        **_BUILTINS,
        "I": lambda values: values,
        "Treatment": Treatment,
        "contr": _Contrasts(),
        "np": np,
    }
    stateful = {
        "C": _category,
        "bs": _b_spline,
        "ns": _natural_spline,
        # Centred, since these bases would otherwise hold the model's intercept.
        **{name: partial(TRANSFORMS[name], constraints="center") for name in ("cc", "cr")},
        **{name: TRANSFORMS[name] for name in ("center", "poly", "scale", "standardize")},
    }
    return plain, stateful


def _as_number(node: ast.expr) -> ast.expr:
    return ast.Call(ast.Name("_as_number", ast.Load()), [node], [])


def _are_flags(values: object) -> bool:
    return getattr(getattr(values, "dtype", None), "kind", "") == "b"


class Expression:
    """Python code from a formula. Columns reach it as values, so no name or cell is evaluated."""

    def __init__(self, code: str) -> None:
        self.code = code
        quoted: dict[str, str] = {}

        def identifier(match: re.Match[str]) -> str:
            if match[1] is None and match[3] is None:
                return match[0]
            quoted[name := f"_quoted_{len(quoted)}"] = match[3] if match[1] is None else match[1]
            return name

        self._tree = ast.parse(_QUOTED.sub(identifier, code), mode="eval")
        nodes = list(ast.walk(self._tree))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        self._variables: dict[str, str] = {}  # A column may have the name of a function.
        for node in nodes:
            if not isinstance(node, ast.Name):
                continue
            if node in called:
                self._require_function(node.id)
            elif node.id not in (*_MODULES, "Treatment", "bool", "float", "int", "str"):
                column, node.id = quoted.get(node.id, node.id), f"_column_{len(self._variables)}"
                self._variables[node.id] = column
        for node in nodes:  # NumPy would add two flags as "or", where R counts them.
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                node.left = _as_number(node.left)
            elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
                node.operand = _as_number(node.operand)
        ast.fix_missing_locations(self._tree)
        self.columns = list(dict.fromkeys(self._variables.values()))

    def _require_function(self, name: str) -> None:
        known = sorted({*_functions()[0], *_functions()[1]} - {*_MODULES}, key=str.lower)
        if name not in known:
            remedy = f"Use one of {known} or a function of np, or compute the column first."
            raise ValueError(
                f"The formula calls {name}() in {self.code!r}, which is not known. "
                + _FROM_R.get(name, remedy)
            )

    def evaluate(self, columns: Mapping[str, pd.Series], states: list[State]) -> Any:
        """`states` has an entry for each call that learns from the rows. A fit fills it."""
        calls: Iterator[int] = count()

        def with_state(function: Callable[..., object], *arguments: Any, **options: Any) -> object:
            if (call := next(calls)) == len(states):
                states.append({})
            return function(*arguments, _state=states[call], **options)

        plain, stateful = _functions()
        names = {
            **plain,
            "_as_number": lambda values: values * 1 if _are_flags(values) else values,
            **{name: partial(with_state, function) for name, function in stateful.items()},
            **{name: columns[column] for name, column in self._variables.items()},
        }
        try:
            with np.errstate(all="ignore"):  # The caller names the rows that are not finite.
                return eval(compile(self._tree, "<formula>", "eval"), names)
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise ValueError(
                f"The formula's term {self.code!r} cannot be computed. {str(error).rstrip('.')}."
            ) from error
