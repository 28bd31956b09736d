"""One moment: an expression in statistics of a table's columns."""

import ast
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np

from calibrant_core.arrays import Floats, Mask
from calibrant_core.errors import InputError
from calibrant_core.expressions import ELEMENTWISE, Expression, Function
from calibrant_core.moments.statistics import STATISTICS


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
        self.expression = Expression(text, _functions(np.ones((1, 1)), np.ones((1, 1), bool), []))
        self.columns = self.expression.names
        self.statistics: set[str] = set()
        self.grows_with_rows = False
        """It holds a total or a count that has no weights of its own."""
        self._check(self.expression.tree, inside=False)
        if not self.statistics:
            raise InputError(f"`{text}` takes no statistic of the rows. Write one, as in mean(x).")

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
        used = {name: columns[name] for name in self.columns}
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
