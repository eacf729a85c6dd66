"""The Python expressions inside a formula: which columns they read, and their evaluation.

formulaic looks every name up in one namespace, so a column called ``scale`` or ``C`` hides the
function, and ``a.b`` is an attribute. Here a name that is called is a function, any other name is
a column if there is one, and columns are renamed before formulaic evaluates the expression.
"""

import ast
import builtins
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names
from formulaic.utils.stateful_transforms import stateful_eval

from cipy.errors import CipyError, DataError, FormulaError, listing, suggest

_CATEGORY_CALLS = {"C", "factor"}
_BASIS_CALLS = _CATEGORY_CALLS | {"bs", "cc", "cr", "cs", "poly"}


class Categories(NamedTuple):
    """The value of ``C(...)``: levels, and the contrasts asked for."""

    values: pd.Categorical
    contrasts: Any = None


def _as_categories(data: Any, contrasts: Any = None, *, levels: Any = None) -> Categories:
    values = pd.Categorical(data)
    if levels is not None:
        values = values.set_categories(list(levels))
    return Categories(values, contrasts)


FUNCTIONS: dict[str, Any] = {
    **{name: value for name, value in TRANSFORMS.items() if name != "lag"},  # rows have no order
    **dict.fromkeys(_CATEGORY_CALLS, _as_categories),
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "asinh": np.arcsinh,
    "pd": pd,
}


@dataclass(frozen=True)
class Expression:
    """One factor of a formula, with its columns renamed to ``column_alias``."""

    text: str
    code: str
    columns: tuple[str, ...]
    outside: frozenset[str]  #: names that the caller's scope or ``FUNCTIONS`` must supply
    parts: frozenset[str]  #: the code of every sub-expression
    core: str  #: the code of the variable itself, inside any ``I``, ``C`` or basis
    call: str | None  #: the outermost function
    arguments: tuple[str, ...]  #: the text of its positional arguments

    @property
    def categorical(self) -> bool:
        """Whether the user asked for dummies."""
        return self.call in _CATEGORY_CALLS

    @property
    def basis(self) -> bool:
        """Whether this expands its first argument to several columns."""
        return self.call in _BASIS_CALLS


def column_alias(name: str) -> str:
    """An identifier for a column that no other name can equal."""
    return "_column_" + name.encode(errors="backslashreplace").hex()


class _Renamer(ast.NodeTransformer):
    def __init__(
        self, columns: Collection[str], quoted: Mapping[str, str], local: set[str]
    ) -> None:
        self.known, self.quoted, self.local = columns, quoted, local
        self.columns: dict[str, None] = {}
        self.outside: set[str] = set()

    def column(self, name: str) -> ast.Name:
        if name not in self.known:
            raise unknown_column(name, self.known)
        self.columns[name] = None
        return ast.Name(column_alias(name), ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.local:
            return node
        if node.id in self.quoted or node.id in self.known:
            return self.column(self.quoted.get(node.id, node.id))
        self.outside.add(node.id)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        if dotted in self.known:
            return self.column(dotted)
        owner = node.value
        if isinstance(owner, ast.Name) and owner.id == "np" and hasattr(np, node.attr):
            self.outside.add("np")
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        if node.func.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self.column(str(node.args[0].value))
        self.outside.update({node.func.id} - self.local)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


def unknown_column(name: str, columns: Collection[str]) -> FormulaError:
    """The error for a name that is not in the data."""
    mend = suggest(name, columns) or " Check the spelling; names with spaces go in back-ticks."
    if any(name in re.split(r"[\s\"']*[;,|\t][\s\"']*", other)[:-1] for other in columns):
        mend = " Its columns were read as one: give pandas.read_csv the file's sep=."
    elif 2 * sum(other.startswith("Unnamed: ") for other in columns) > len(columns):
        mend = " Its columns have no names: give pandas the row that holds them, with header=."
    elif len(columns) == 1:
        mend += f" The only column is {listing(map(repr, columns))[:60]}: see sep= and header=."
    return FormulaError(f"The data has no column {name!r}.{mend}")


def analyse(factor: Factor, columns: Collection[str]) -> Expression:
    """Read one of formulaic's factors."""
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        if factor.expr not in columns:
            raise unknown_column(factor.expr, columns)
        code = column_alias(factor.expr)
        parts = frozenset([code])
        return Expression(factor.expr, code, (factor.expr,), frozenset(), parts, code, None, ())
    return analyse_code(factor.expr, columns)


def analyse_code(text: str, columns: Collection[str]) -> Expression:
    """Read Python code in which column names may be back-ticked."""
    quoted: dict[str, str] = {}
    try:
        source = sanitize_variable_names(text, {}, quoted, template="_quoted_{}")
        root: Any = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, IndexError) as error:
        raise FormulaError(f"{text!r} is not a valid expression: {error}.") from None
    called = isinstance(root, ast.Call) and isinstance(root.func, ast.Name)
    call = root.func.id if called else None
    arguments = tuple(_requote(ast.unparse(a), quoted) for a in root.args) if called else ()
    local = {n.arg for n in ast.walk(root) if isinstance(n, ast.arg)} | {
        n.id for n in ast.walk(root) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
    }
    renamer = _Renamer(columns, quoted, local)
    root = renamer.visit(root)
    core = root.args[0] if call in _BASIS_CALLS | {"I"} and root.args else root
    return Expression(
        text=text,
        code=ast.unparse(root),
        columns=tuple(renamer.columns),
        outside=frozenset(renamer.outside),
        parts=frozenset(ast.unparse(n) for n in ast.walk(root) if isinstance(n, ast.expr)),
        core=ast.unparse(core),
        call=call,
        arguments=arguments,
    )


def _requote(code: str, quoted: Mapping[str, str]) -> str:
    for alias in sorted(quoted, key=len, reverse=True):
        code = code.replace(alias, f"`{quoted[alias]}`")
    return code


def borrowed_names(
    expression: Expression, scope: Mapping[str, Any], columns: Collection[str], rows: int
) -> dict[str, Any]:
    """The objects that an expression takes from the caller's scope, and nothing else of it."""
    borrowed = {}
    for name in sorted(expression.outside):
        own = FUNCTIONS.get(name, getattr(builtins, name, None))
        if name not in scope or scope[name] is own or name in {*_CATEGORY_CALLS, "I"}:
            if own is None:
                raise _unknown_name(name, expression, columns)
        elif getattr(scope[name], "shape", ())[:1] == (rows,):
            if own is None:
                raise FormulaError(
                    f"{expression.text} takes {name!r} from outside the data, so its rows cannot "
                    "be kept in line with the rest. Make it a column, and use the column's name."
                )
        elif own is None or callable(scope[name]) or f"{name}(" not in expression.code:
            borrowed[name] = scope[name]
    return borrowed


def _unknown_name(name: str, expression: Expression, columns: Collection[str]) -> FormulaError:
    if f"{name}(" not in expression.code:
        return unknown_column(name, columns)
    return FormulaError(
        f"The function {name!r} in {expression.text} is not defined.{suggest(name, FUNCTIONS)} "
        "Define it before the call, or pass it in context={...}."
    )


def evaluate(
    expression: Expression,
    column: Callable[[str], Any],
    context: Mapping[str, Any],
    state: dict[str, Any],
) -> Any:
    """The expression's value. ``state`` keeps what transforms such as ``center`` learn."""
    # Copies, because a user's function may write to its argument.
    names = {column_alias(name): column(name).copy() for name in expression.columns}
    if expression.code in names:
        return names[expression.code]
    try:
        with np.errstate(all="ignore"):
            return stateful_eval(
                expression.code, {**FUNCTIONS, **context, **names}, {}, state, None
            )
    except CipyError:
        raise
    except Exception as error:  # the user's own code can raise anything
        reason = str(error)
        for name in expression.columns:
            reason = reason.replace(column_alias(name), name)
        if "^" in expression.code:
            raise FormulaError(
                f"{expression.text} uses ^, which is not a power in Python. Write ** instead."
            ) from error
        kind = FormulaError if isinstance(error, (NameError, AttributeError)) else DataError
        raise kind(
            f"{expression.text} could not be evaluated ({type(error).__name__}: {reason}). "
            "Check its columns' types, or compute it as a column first."
        ) from error
