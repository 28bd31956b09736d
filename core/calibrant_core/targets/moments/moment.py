"""One moment: an expression in statistics of a table's columns."""

import ast
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from calibrant_core.arrays import Floats, Mask
from calibrant_core.errors import InputError
from calibrant_core.formats.expressions import ELEMENTWISE, Expression, Function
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


def _functions(weights: Floats, present: Mask, used: list[Floats]) -> dict[str, Function]:
    """Each call adds to `used` the weights that it rests on."""

    def call(name: str, *arguments: Any) -> Floats:
        statistic = STATISTICS[name]
        columns = [np.broadcast_to(1.0 * a, weights.shape) for a in arguments[: statistic.columns]]
        rest = list(arguments[statistic.columns :])
        settings = [rest.pop(0) if rest else 1] if statistic.setting else []
        used.append(own := weights * np.where(rest[0] >= 0, rest[0], np.nan) if rest else weights)
        return statistic.call(own, *columns, *settings, *[present] * (name == "autocorr"))

    return dict(ELEMENTWISE) | {
        name: Function(
            partial(call, name), s.columns + (name == "quantile"), s.columns + s.setting + 1
        )
        for name, s in STATISTICS.items()
    }


class Moment:
    def __init__(self, text: str):
        self.text = text
        functions = _functions(np.ones((1, 1)), np.ones((1, 1), bool), [])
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

    def values(
        self, columns: Mapping[str, Any], weights: Floats, present: Mask
    ) -> tuple[Floats, Floats]:
        """A value, and its effective number of units, for each row of `weights`.

        The columns and `present` have as many rows, or a single one that serves for all.
        """
        used = {name: columns[name] for name in (*self.columns, *self.lagged)}
        if not present.all():
            # Absent units keep their places, for lags, but not their NaNs.
            first = np.argmax(present, axis=1, keepdims=True)
            used = {
                n: np.where(present, x, np.take_along_axis(x, first, 1)) for n, x in used.items()
            }
            weights = weights * present
        parts: list[Floats] = []
        found = self.expression.evaluate(used, functions=_functions(weights, present, parts))
        with np.errstate(all="ignore"):
            sizes = [own.sum(axis=1) ** 2 / (own * own).sum(axis=1) for own in parts]  # Kish's
        return np.where(present.any(axis=1), found[:, 0], np.nan), np.nan_to_num(np.min(sizes, 0))

    def supports(self, columns: Mapping[str, Any], weights: Floats) -> list[Mask]:
        """For each of its statistics, the units that count in it."""
        parts: list[Floats] = []
        functions = _functions(weights[None], np.ones((1, len(weights)), bool), parts)
        self.expression.evaluate({n: x[None] for n, x in columns.items()}, functions=functions)
        return [own[0] != 0 for own in parts]


parsed_moment = lru_cache(maxsize=4096)(Moment)
