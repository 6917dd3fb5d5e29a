"""The functions that a formula may call, and the evaluation of one of its expressions."""

import ast
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, lru_cache, partial
from itertools import count
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from sklearn_window._estimator.column_types import Use
from sklearn_window._estimator.formula_syntax import RESERVED, mask, unmask
from sklearn_window._helpers.options import check_count
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn

# What one call of a function learned from the fitted rows, such as the knots of a spline.
State: TypeAlias = dict[str, Any]

_BUILTINS = {"abs": abs, "bool": bool, "float": float, "int": int, "round": round, "str": str}
_ONLY_TREATMENT = "Levels are contrasted with a reference. Name it as in C(x, Treatment('a'))"
_ONE_FLAG = (
    "Python's and, or, not, if, in and 0 < x < 1 do not work row by row. Use &, |, ~, np.where() "
    "and .isin(), as in I((0 < x) & (x < 1))"
)
DEPENDS_ON_OTHER_ROWS = (
    "depends on the other rows, so it would change its meaning in a prediction. Use center() or "
    "scale(), which remember the fitted rows, or compute the column before the fit."
)
# Methods of pandas and NumPy that read neighbouring rows. They may change so few values that a
# trial on some rows would notice only in some orders.
_ACROSS_ROWS = re.compile(
    r"(nan)?cum\w+|(arg)?sort\w*|[bf]fill|backfill|accumulate|diff|duplicated|ewm|expanding|"
    r"factorize|interpolate|pct_change|rank|roll(ing)?|shift"
)
_FROM_R = {
    "factor": "Use C().",
    "relevel": "Use C(column, Treatment(level)).",
    "strata": "Use the option strata of GapTimeCox.",
    "cluster": "Put the ids in the table's column 'subject'.",
    "frailty": "Use the option frailty of GapTimeCox, or WindowMixedEffects.",
}


class Treatment:
    """Contrasts with one level, which formulaic calls `reference` here and `base` in `contr`."""

    def __init__(self, reference: object = None, *, base: object = None) -> None:
        self.base = base if reference is None else reference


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


def _b_spline(
    x: pd.Series,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    *arguments: Any,
    _state: State,
    **options: Any,
) -> object:
    """`bs()`. As in R it extrapolates, since a held-out fold often lies beyond the other rows."""
    from formulaic.transforms import basis_spline

    is_fitted = bool(_state)
    if is_fitted and "extrapolation" not in options:
        low, high = _state["lower_bound"], _state["upper_bound"]
        beyond = np.maximum(low - np.asarray(x), np.asarray(x) - high)
        if beyond.max() > (high - low) / 4:
            warn(
                f"bs() was fitted to values from {low:g} to {high:g}, and its polynomials say "
                f"little about {np.asarray(x)[beyond.argmax()]:g}. Use ns(), which continues as a "
                "straight line, or bs(..., extrapolation='clip')."
            )
    knots, options = (
        None if knots is None else sorted(knots),
        {"extrapolation": "extend", **options},
    )
    basis = basis_spline(x, df, knots, *arguments, _state=_state, **options)
    if not is_fitted and np.any(np.diff(_state["knots"]) < 0):
        raise ValueError(
            f"The knots must lie between the bounds {_state['lower_bound']:g} and "
            f"{_state['upper_bound']:g}. Use other knots, or set lower_bound and upper_bound"
        )
    return basis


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


def _as_number(values: Any) -> Any:
    """NumPy would add two flags as "or", where R counts them."""
    return values * 1 if getattr(getattr(values, "dtype", None), "kind", "") == "b" else values


def _as_flags(values: Any) -> Any:
    """Python would read `x ^ 2` as "exclusive or", and `a | x > 1` as `(a | x) > 1`."""
    if not (np.ndim(values) and np.isin(values, (0, 1)).all()):
        raise ValueError(
            "The signs &, |, ^ and ~ combine flags. Put each comparison in parentheses, and write "
            "a power with **"
        )
    return values.astype(bool)


def _by_row(values: Any, n_rows: int) -> Any:
    """Refuse a summary of a column, such as its quantile, whatever that is in these rows."""
    if isinstance(values, tuple) or n_rows in getattr(values, "shape", ()):
        return values
    raise ValueError(
        "It must give a value for each row from that row alone, but it " + DEPENDS_ON_OTHER_ROWS
    )


class Expression:
    """Python code from a formula. Columns reach it as values, so no name or cell is evaluated.

    `uses` says what it does with each column, and `labels` lists each constant with which it tests
    a column for equality.
    """

    def __init__(self, code: str) -> None:
        self.code = code
        masked, pieces = mask(code)
        strings = {name: piece for name, piece in pieces.items() if piece.column is None}
        tree = ast.parse(unmask(masked, strings), mode="eval")
        parents = {each: node for node in ast.walk(tree) for each in ast.iter_child_nodes(node)}
        self.uses: dict[str, set[Use]] = {}
        self.labels: list[tuple[str, object]] = []
        self._variables: dict[str, str] = {}  # A column may have the name of a function.
        for node, parent in parents.items():
            if isinstance(node, ast.Call):
                self._check_call(node)
            is_called = isinstance(parent, ast.Call) and node is parent.func
            if isinstance(node, ast.Name) and not is_called and node.id not in RESERVED:
                column = str(pieces[node.id].column) if node.id in pieces else node.id
                node.id = f"_column_{len(self._variables)}"
                self._variables[node.id] = column
                self.uses.setdefault(column, set()).add(self._use(column, node, parents))
        self._tree = ast.fix_missing_locations(ast.Expression(self._guarded(tree.body, True)))

    def _check_call(self, call: ast.Call) -> None:
        name, (plain, stateful) = ast.unparse(call.func), _functions()
        known = sorted({*plain, *stateful} - {"np", "contr"}, key=str.lower)
        if isinstance(call.func, ast.Name) and name not in known:
            remedy = f"Use one of {known} or a function of np, or compute the column first."
            raise ValueError(
                f"The formula calls {name}() in {self.code!r}, which is not known. "
                + _FROM_R.get(name, remedy)
            )
        if _ACROSS_ROWS.fullmatch(getattr(call.func, "attr", "")):
            raise ValueError(f"The formula's term {self.code!r} {DEPENDS_ON_OTHER_ROWS}")
        function = vars(np).get(name[3:]) if name.startswith("np.") else plain.get(name)
        if isinstance(function, np.ufunc) and len(call.args) > function.nin:
            raise ValueError(  # NumPy would take the next as the place for its result.
                f"The formula's term {self.code!r} gives {name}() {len(call.args)} arguments, but "
                f"it takes {function.nin}. Leave the others out, or nest several calls."
            )

    def _use(self, column: str, node: ast.Name, parents: Mapping[ast.AST, ast.AST]) -> Use:
        match parents[node]:
            case ast.Call(func=ast.Name("C")) as call if isinstance(parents[call], ast.Expression):
                return "category"
            case ast.Attribute(attr="str" | "astype"):
                return "parsed"
            case ast.Attribute(attr="eq" | "ne" | "isin" | "map") as method:
                others = getattr(parents[method], "args", [])
            case ast.Call(func=ast.Attribute(attr="isin"), args=others):
                pass
            case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq()], comparators=[right]):
                others = [left, right]
            case _:
                return "value"
        constants = (each for other in others for each in getattr(other, "elts", [other]))
        self.labels += [(column, c.value) for c in constants if isinstance(c, ast.Constant)]
        return "label"

    def _guarded(self, node: Any, is_by_row: bool) -> Any:
        """The tree with the checks and conversions above around the nodes that need them."""

        def through(guard: str, inner: ast.expr) -> ast.expr:
            return ast.Call(ast.Name(guard, ast.Load()), [inner], [])

        if not isinstance(node, ast.AST):
            is_list = isinstance(node, list)
            return [self._guarded(each, is_by_row) for each in node] if is_list else node
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in _functions()[1]:
            # Knots, centres and levels may come from all the rows, since the fit remembers them.
            node.args = [self._guarded(a, is_by_row and not j) for j, a in enumerate(node.args)]
            node.keywords = self._guarded(node.keywords, is_by_row and not node.args)
            return node
        reads_column = any(getattr(each, "id", "") in self._variables for each in ast.walk(node))
        for field, child in ast.iter_fields(node):
            setattr(node, field, self._guarded(child, is_by_row))
        match node:
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                node.left = through("_as_number", node.left)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor()):
                node.left, node.right = (through("_as_flags", n) for n in (node.left, node.right))
            case ast.UnaryOp(op=ast.USub()):
                node.operand = through("_as_number", node.operand)
            case ast.UnaryOp(op=ast.Invert()):
                node.operand = through("_as_flags", node.operand)
            case ast.Call() | ast.Subscript() if is_by_row and reads_column:
                return through("_by_row", node)
        return node

    def evaluate(self, columns: Mapping[str, pd.Series], states: list[State]) -> Any:
        """`states` has an entry for each call that learns from the rows. A fit fills it."""
        calls: Iterator[int] = count()

        def with_state(function: Callable[..., object], *arguments: Any, **options: Any) -> object:
            if (call := next(calls)) == len(states):
                states.append({})
            values = function(*arguments, _state=states[call], **options)
            values = getattr(values, "__wrapped__", values)
            return np.column_stack(list(values.values())) if isinstance(values, dict) else values

        plain, stateful = _functions()
        names = {
            **plain,
            "_as_number": _as_number,
            "_as_flags": _as_flags,
            "_by_row": partial(_by_row, n_rows=len(next(iter(columns.values())))),
            **{name: partial(with_state, function) for name, function in stateful.items()},
            **{name: columns[column] for name, column in self._variables.items()},
        }
        try:
            with np.errstate(all="ignore"):  # The caller names the rows that are not finite.
                return eval(compile(self._tree, "<formula>", "eval"), names)
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            reason = _ONE_FLAG if "truth value" in str(error) else str(error).rstrip(".")
            raise ValueError(
                f"The formula's term {self.code!r} cannot be computed. {reason}."
            ) from error


@lru_cache(maxsize=256)
def parse_expression(code: str) -> Expression:
    """A fit evaluates each expression several times."""
    return Expression(code)
