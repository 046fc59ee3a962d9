"""MATPOWER case files. They are programs: those that go on to convert their tables' units are followed,
and a statement that this reader cannot follow is refused, since skipping it would misread the grid.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pypower import idx_brch, idx_bus, idx_gen

from tinypmu.errors import UserError, print_note
from tinypmu.grid.case import grid_from_case
from tinypmu.grid.model import Grid
from tinypmu.tables.text import guess_encoding

_FIELDS = ("baseMVA", "bus", "gen", "branch", "dcline")
_COLUMNS = {
    name: number + 1
    for module in (idx_bus, idx_brch, idx_gen)
    for name, number in vars(module).items()
    if name.isupper() and name not in ("PQ", "PV", "REF", "NONE")
}
_FUNCTIONS = {
    name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "acos", "asin", "atan", "abs")
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_NOT_CODE = re.compile(
    r"^[ \t]*%\{[ \t]*$(?s:.*?)^[ \t]*%\}|[%#].*"  # comments
    r"""|(?<![\w\])}.'])'[^'\n]*(?:''[^'\n]*)*'|"[^"\n]*\""""  # text
    r"|\.\.\..*\n",  # a continued line
    re.MULTILINE,
)
_STATEMENT = re.compile(r"(?:\[[^\[\]]*\]|\{[^{}]*\}|[^;\n])+")


def read_grid(path: Path) -> Grid:
    content = path.read_bytes()
    text = re.sub(r"\r\n?", "\n", content.decode(guess_encoding(content), "replace")).lstrip("\ufeff")
    script = _Script()
    for line, statement in _statements(text):
        try:
            with np.errstate(all="raise"):
                script.run(statement)
        except (ValueError, SyntaxError, LookupError, TypeError, ArithmeticError, RecursionError) as error:
            cause = str(error) if isinstance(error, _TableError) else f"cannot follow {statement[:60]!r}"
            raise UserError(
                f"{path}, line {line}: {' '.join(cause.split())}; correct it, or save the case with savecase"
            ) from error
    if np.size(script.case.get("dcline", ())):
        print_note(f"{path}: DC lines are left out; their ends count as loads")
    return grid_from_case(path.name, script.case)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    def blank(match: re.Match[str]) -> str:
        # A form feed stands for a line end that does not end the statement.
        return "''" if match[0][0] in "'\"" else "\f" * match[0].count("\n")

    code, line, counted = _NOT_CODE.sub(blank, text), 1, 0
    for match in _STATEMENT.finditer(code):
        start = match.end() - len(match[0].lstrip())
        line, counted = line + code.count("\n", counted, start) + code.count("\f", counted, start), start
        if statement := match[0].replace("\f", " ").strip():
            yield line, statement


class _TableError(ValueError):
    pass


class _Script:
    """Arithmetic on numbers and on parts of the tables; nothing is executed but that."""

    def __init__(self) -> None:
        self.case: dict[str, Any] = {}
        self._struct = "mpc"
        self._names: dict[str, Any] = {**_COLUMNS, "pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan}
        self._skipped_blocks = 0

    def run(self, statement: str) -> None:
        word = statement.split()[0]
        if self._skipped_blocks:
            if word in ("else", "elseif"):
                raise ValueError
            self._skipped_blocks += bool(re.match(r"(if|for|while|switch|try)\b", word)) - (word == "end")
        elif word == "if":
            self._skipped_blocks = int(not self._value(statement[2:]))
        elif function := re.match(r"function\s+(\w+)\s*=", statement):
            self._struct = function[1]
        elif word.startswith("function"):
            raise _TableError("this is not a case of version 2")
        elif word not in ("end", "return", "define_constants"):
            target, source = (part.strip() for part in statement.split("=", 1))
            self._assign(target, source)

    def _assign(self, target: str, source: str) -> None:
        field = re.fullmatch(rf"{self._struct}\.(\w+)(.*)", target, re.DOTALL)
        if re.fullmatch(r"idx_\w+(\(\))?", source) or (field and field[1] not in _FIELDS):
            return
        if field and field[2]:
            place = self._tree(target)
            if not isinstance(place, ast.Call):
                raise ValueError
            self.case[field[1]][self._where(place, self.case[field[1]])] = self._value(source)
        elif field:
            is_table = source.startswith("[") and source.endswith("]")
            self.case[field[1]] = self._table(target, source[1:-1]) if is_table else self._value(source)
        elif target.isidentifier() and target != self._struct:
            self._names[target] = self._value(source)
        else:
            raise ValueError

    def _table(self, name: str, body: str) -> np.ndarray:
        rows = [cells for row in re.split(r"[;\n]", body.replace(",", " ")) if (cells := row.split())]
        for number, row in enumerate(rows, 1):
            if len(row) != len(rows[0]):
                raise _TableError(
                    f"row {number} of {name} has {len(row)} values, but row 1 has {len(rows[0])}"
                )
        try:
            return np.array(rows, float)
        except ValueError:
            return np.array([[self._value(cell) for cell in row] for row in rows], float)

    def _tree(self, source: str) -> ast.expr:
        python = re.sub(r"\.([*/^])", r"\1", source).replace("^", "**").replace(":", "...")
        python = re.sub(
            r"\[(.*?)\]", lambda names: f"[{','.join(names[1].replace(',', ' ').split())}]", python
        )
        return ast.parse(python.strip(), mode="eval").body

    def _value(self, source: str) -> Any:
        return self._evaluate(self._tree(source))

    def _evaluate(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                return np.float64(number)
            case ast.Name(name):
                return self._names[name]
            case ast.List(items):
                return np.array([self._evaluate(item) for item in items])
            case ast.UnaryOp(sign, operand):
                return _OPERATORS[type(sign)](self._evaluate(operand))
            # MATLAB groups a^b^c from the left, and Python from the right.
            case ast.BinOp(left, sign, right) if not (
                isinstance(sign, ast.Pow) and isinstance(right, ast.BinOp)
            ):
                return _OPERATORS[type(sign)](self._evaluate(left), self._evaluate(right))
            case ast.Attribute(ast.Name(self._struct), field):
                return np.copy(self.case[field])
            case ast.Call(ast.Name(name), [argument]):
                return _FUNCTIONS[name](self._evaluate(argument))
            case ast.Call(ast.Attribute() as field):
                table = self._evaluate(field)
                return table[self._where(node, table)]
        raise ValueError

    def _where(self, call: ast.Call, table: np.ndarray) -> tuple[np.ndarray, ...]:
        axes = []
        for argument, length in zip(call.args, table.shape, strict=True):
            is_all = isinstance(argument, ast.Constant) and argument.value is ...
            numbers = np.arange(1, length + 1) if is_all else np.ravel(self._evaluate(argument))
            if (numbers < 1).any() or (numbers % 1).any():
                raise ValueError
            axes.append(numbers.astype(int) - 1)
        return np.ix_(*axes)
