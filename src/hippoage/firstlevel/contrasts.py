"""Contrasts, written as arithmetic on a model's column names."""

import ast
import operator
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hippoage.errors import InputError
from hippoage.firstlevel.design import RunDesign, empty_columns
from hippoage.firstlevel.fit import is_estimable
from hippoage.firstlevel.regressors import Floats, high_pass


def contrast_weights(contrast: str | Mapping[str, float], columns: Sequence[str]) -> Floats:
    """One weight a task column, from a mapping or from text such as ``(face + cat) / 2 - house``."""
    if isinstance(contrast, str):
        weights = _parse(contrast, columns)
    elif unknown := [name for name in contrast if name not in columns]:
        raise _no_such_column(unknown[0], columns)
    else:
        weights = np.array([contrast.get(name, 0) for name in columns], dtype=float)
    if not weights.any() or not np.isfinite(weights).all():
        raise InputError("its weights are all 0, or not finite. Give a column or a difference of columns.")
    return weights


def over_all_columns(weights: Floats, design: RunDesign) -> Floats:
    """Task weights, with zeros for the confounds and the constant."""
    return np.pad(weights, (0, design.confounds.shape[1] + 1))


def why_no_contrast(weights: Floats, design: RunDesign, drift: Floats) -> str | None:
    """Why a run cannot estimate this contrast; None if it can."""
    empty = empty_columns([design])
    used = [column.name for column, weight in zip(design.task, weights, strict=True) if weight]
    if reasons := [empty[name] for name in used if name in empty]:
        return "; ".join(reasons)
    if is_estimable(over_all_columns(weights, design), high_pass(design.matrix, drift)):
        return None
    constant = [reason for reason in empty.values() if reason.endswith("constant")]
    return "; ".join(constant) or "its columns are zero or combinations of the other columns"


def _parse(text: str, columns: Sequence[str]) -> Floats:
    """Names may hold spaces, hyphens and digits, so they are found first, the longest first."""
    names = "|".join(map(re.escape, sorted(columns, key=len, reverse=True))) or "(?!)"
    symbols = {f"column_{index}_": weights for index, weights in enumerate(np.eye(len(columns)))}
    formula = re.sub(rf"(?<![\w.])(?:{names})(?![\w.])", lambda m: f"column_{columns.index(m[0])}_", text)
    try:
        with np.errstate(all="ignore"):
            weights = _evaluate(ast.parse(formula.strip(), mode="eval").body, symbols)
    except KeyError as error:
        raise _no_such_column(error.args[0], columns) from None
    except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
        weights = None
    if not isinstance(weights, np.ndarray):
        raise InputError(
            f'"{text}" is not a weighted sum of the columns {", ".join(columns)}. '
            'Write it like "a - b" or "(a + b) / 2 - c".'
        )
    return weights


def _evaluate(node: ast.expr, symbols: dict[str, Floats]) -> Any:
    """A number, or a vector of weights."""
    if isinstance(node, ast.Name):
        return symbols[node.id]
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return node.value
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd | ast.USub):
        return _evaluate(node.operand, symbols) * (-1 if isinstance(node.op, ast.USub) else 1)
    if isinstance(node, ast.BinOp):
        left, right = _evaluate(node.left, symbols), _evaluate(node.right, symbols)
        linear = {
            ast.Add: (operator.add, np.ndim(left) == np.ndim(right)),
            ast.Sub: (operator.sub, np.ndim(left) == np.ndim(right)),
            ast.Mult: (operator.mul, np.ndim(left) + np.ndim(right) < 2),
            ast.Div: (operator.truediv, np.ndim(right) == 0),
        }
        for kind, (apply, allowed) in linear.items():
            if isinstance(node.op, kind) and allowed:
                return apply(left, right)
    raise ValueError("not linear")


def _no_such_column(name: str, columns: Sequence[str]) -> InputError:
    return InputError(f"the model has no column {name}. Choose from {', '.join(columns) or '(none)'}.")
