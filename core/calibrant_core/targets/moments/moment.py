"""One moment: an expression in statistics of a table's columns."""

import ast
from collections.abc import Mapping
from functools import cached_property, lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from calibrant_core.arrays import Floats, Mask
from calibrant_core.errors import InputError
from calibrant_core.formats.expressions import ELEMENTWISE, Expression, Function
from calibrant_core.formats.run_outputs import UNDEFINED
from calibrant_core.targets.moments.statistics import STATISTICS

_SHIFTS = dict.fromkeys(("lag", "diff"), Function(lambda *_: None, 1, 10))
"""Never called: a moment rewrites them as columns of their own."""
_MOST_LAGGED, _DEEPEST_LAGS = 1000, 5


class Lag(NamedTuple):
    steps: int
    units: tuple[str, ...]
    """The columns that tell one series from another. With none, each group is a series."""


class Lagged(NamedTuple):
    column: str
    lags: tuple[Lag, ...]


class Units:
    """The rows that some moments are taken of, with all that those moments can share.

    `weights` has a row for each value that is wanted. The columns and `present` have as many, or a
    single one that serves for all.
    """

    def __init__(self, columns: Mapping[str, Any], weights: Floats, present: Mask):
        self.present, self.any_present, self._whole = present, present.any(axis=1), present.all()
        self.weights = weights if self._whole else weights * present
        self._columns, self._cleaned = columns, dict[str, Any]()
        self.used: list[Floats] = []
        """The weights that each call of a statistic has rested on."""
        self.functions = dict(ELEMENTWISE) | {
            name: Function(
                partial(self._call, name),
                s.columns + (name == "quantile"),
                s.columns + s.setting + 1,
            )
            for name, s in STATISTICS.items()
        }

    def column(self, name: str) -> Any:
        """Absent units keep their places, for lags, but not their NaNs."""
        if name not in self._cleaned:
            x = self._columns[name]
            if not self._whole:
                first = np.argmax(self.present, axis=1)
                x = np.where(self.present, x, x[np.arange(len(x)), first][:, None])
            self._cleaned[name] = x
        return self._cleaned[name]

    def _call(self, name: str, *arguments: Any) -> Floats:
        statistic, weights = STATISTICS[name], self.weights
        columns = [_as_numbers(a, weights.shape) for a in arguments[: statistic.columns]]
        rest = list(arguments[statistic.columns :])
        settings = [rest.pop(0) if rest else 1] if statistic.setting else []
        if rest:
            weights = weights * (
                rest[0] if np.min(rest[0]) >= 0 else np.where(rest[0] >= 0, rest[0], np.nan)
            )
        self.used.append(weights)
        return statistic.call(weights, *columns, *settings, *[self.present] * (name == "autocorr"))

    def effective(self, weights: Floats) -> Floats:
        """Kish's number of units."""
        return self._effective if weights is self.weights else _effective(weights)

    @cached_property
    def _effective(self) -> Floats:
        return _effective(self.weights)


def _effective(weights: Floats) -> Floats:
    squares = np.vecdot(weights, weights)
    return np.asarray(weights.sum(axis=1) ** 2 / np.where(squares == 0, 1, squares))


def _as_numbers(argument: Any, shape: tuple[int, ...]) -> Floats:
    if not isinstance(argument, np.ndarray) or argument.dtype != float:
        argument = np.asarray(1.0 * argument, float)
    return np.asarray(argument if argument.shape == shape else np.broadcast_to(argument, shape))


def missing(column: Any) -> Mask:
    return np.asarray(
        np.equal(column, np.array(None)) if column.dtype == object else np.isnan(column)
    )


class Moment:
    def __init__(self, text: str):
        self.text = text
        functions = Units({}, np.ones((1, 1)), np.ones((1, 1), bool)).functions
        self.expression = Expression(text, functions | _SHIFTS)
        self.columns = self.expression.names
        self.lagged: dict[str, Lagged] = {}
        """The columns that `lag` and `diff` add, by the names that the expression gives them."""
        self.statistics: set[str] = set()
        self.grows_with_rows = False
        """It holds a total or a count that has no weights of its own."""
        self._check(self.expression.tree, inside=False)
        if not self.statistics:
            raise InputError(f"`{text}` takes no statistic of the rows. Write one, as in mean(x).")
        self.expression.tree = self._without_shifts(self.expression.tree, ())

    @property
    def in_time(self) -> bool:
        """Whether it depends on the order of the rows."""
        return bool(self.lagged) or "autocorr" in self.statistics

    @property
    def is_a_total(self) -> bool:
        """Whether it is too low if rows are left out. A ratio of totals is not."""

        def sums(tree: ast.AST) -> bool:
            calls = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
            names = {self.expression.name_of(each) for each in calls if isinstance(each, ast.Name)}
            return not names.isdisjoint(("total", "count"))

        tree = self.expression.tree
        operations = (node for node in ast.walk(tree) if isinstance(node, ast.BinOp))
        return sums(tree) and not any(type(o.op) is ast.Div and sums(o.right) for o in operations)

    @property
    def of_no_rows(self) -> float:
        """Totals and counts are 0, and any other statistic is undefined."""
        columns = dict.fromkeys((*self.columns, *self.lagged), np.ones((1, 1)))
        value = self.values(Units(columns, np.zeros((1, 1)), np.ones((1, 1), bool)))[0][0]
        return float(value) if np.isfinite(value) else UNDEFINED

    def _without_shifts(self, node: Any, lags: tuple[Lag, ...]) -> Any:
        """A copy, in which lag(x) is a name, and diff(x) is x less that."""
        if isinstance(node, list):
            return [self._without_shifts(each, lags) for each in node]
        if not isinstance(node, ast.expr):
            return node
        if isinstance(node, ast.Name) and lags:
            lagged = Lagged(self.expression.name_of(node), lags)
            self.lagged[repr(lagged)] = lagged
            return ast.Name(repr(lagged))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            name = self.expression.name_of(node.func)
            if name not in _SHIFTS:  # a statistic is the same in every row
                inner = () if name in STATISTICS else lags
                return ast.Call(node.func, self._without_shifts(node.args, inner), [])
            earlier = self._without_shifts(node.args[0], (*lags, self._lag(name, node.args[1:])))
            if len(self.lagged) > _MOST_LAGGED or len(lags) > _DEEPEST_LAGS:
                raise InputError(f"`{self.text}` has too many lags. Split it.")
            if name == "lag":
                return earlier
            return ast.BinOp(self._without_shifts(node.args[0], lags), ast.Sub(), earlier)
        parts = {key: self._without_shifts(part, lags) for key, part in ast.iter_fields(node)}
        return type(node)(**parts)

    def _lag(self, name: str, arguments: list[ast.expr]) -> Lag:
        first, *units = arguments or [ast.Constant(1)]
        steps = first.value if isinstance(first, ast.Constant) else None
        names = [self.expression.name_of(each) for each in units if isinstance(each, ast.Name)]
        if not isinstance(steps, int) or not 0 < steps < 2**31 or len(names) < len(units):
            raise InputError(
                f"`{self.text}` needs a whole number of rows above 0, and then any columns that "
                f"tell series apart, as in {name}(x, 4) or {name}(x, 1, id)."
            )
        return Lag(steps, tuple(names))

    def _check(self, node: ast.AST, inside: bool) -> None:
        children: list[ast.AST] = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Name) and not inside:
            name = self.expression.name_of(node)
            raise InputError(f"`{self.text}` has `{name}` outside any statistic. Try mean({name}).")
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            name, children = self.expression.name_of(node.func), list(node.args)
            if name in STATISTICS:
                inside = True
                self.statistics.add(name)
                self._check_setting(name, node.args)
                unweighted = len(node.args) == STATISTICS[name].columns
                self.grows_with_rows |= name in ("total", "count") and unweighted
        for child in children:
            self._check(child, inside)

    def _check_setting(self, name: str, arguments: list[ast.expr]) -> None:
        if not STATISTICS[name].setting or len(arguments) < 2:
            return
        given = arguments[1].value if isinstance(arguments[1], ast.Constant) else None
        number = given if isinstance(given, int | float) else -1
        if name == "quantile" and not 0 <= number <= 1:
            raise InputError(f"`{self.text}` needs a share from 0 to 1, as in quantile(x, 0.9).")
        if name == "autocorr" and (number < 1 or number % 1):
            raise InputError(f"`{self.text}` needs a whole lag above 0, as in autocorr(x, 2).")

    def values(self, units: Units) -> tuple[Floats, Floats]:
        """A value, and its effective number of units, for each row of the weights."""
        found = self._evaluated(units)
        sizes = reduce(np.minimum, map(units.effective, units.used))
        return np.where(units.any_present, found[:, 0], np.nan), sizes

    def _evaluated(self, units: Units) -> Floats:
        units.used.clear()
        used = {name: units.column(name) for name in (*self.columns, *self.lagged)}
        return np.asarray(self.expression.evaluate(used, functions=units.functions))

    def supports(self, columns: Mapping[str, Any], weights: Floats) -> list[Mask]:
        """For each of its statistics, the units that count in it."""
        rows = {name: x[None] for name, x in columns.items()}
        self._evaluated(units := Units(rows, weights[None], np.ones((1, len(weights)), bool)))
        return [own[0] != 0 for own in units.used]


parsed_moment = lru_cache(maxsize=4096)(Moment)
