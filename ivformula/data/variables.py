"""Bind a formula's factors to columns and to the caller's names."""

from __future__ import annotations

import ast
import builtins
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from ivformula.data.frame import Frame
from ivformula.data.panel import Panel
from ivformula.data.scope import BASES, RESERVED, check_basis_size, transforms
from ivformula.errors import FormulaError, suggestion
from ivformula.formula.code import parse_code
from ivformula.formula.terms import Factor

# How a column is read: as a bare term, as a grouping, for arithmetic, or with its text left alone.
Reading = Literal["term", "labels", "number", "as is"]
Input = tuple[str, Reading]

_LOGICAL = (ast.BitAnd, ast.BitOr, ast.Invert)
# Functions of R and fixest, whose nearest spelling here would mean something else.
_OTHER_PACKAGES = {
    **dict.fromkeys(("i", "c"), "A factor is C(g), and a slope for each level C(g):x."),
    **dict.fromkeys(("lag", "l", "L", "lead", "f", "d", "diff"), "Make the lag, lead or difference a column first."),
    "offset": "Subtract it from the outcome, as in I(y - x).",
}


@dataclass(frozen=True, eq=False)
class Variable:
    """A bound factor. `code` refers to `inputs` by their keys; `scope` holds what it takes from the caller.

    `state` is what transforms such as `center` learn from the sample and reuse on new data.
    """

    label: str
    inputs: dict[str, Input]
    code: str | None = None
    scope: Mapping[str, Any] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    is_stateful: bool = False

    @property
    def columns(self) -> frozenset[str]:
        return frozenset(column for column, _ in self.inputs.values())


class Binder:
    """Binds factors one by one; `frame` gains the arrays that they find in the caller's scope."""

    def __init__(self, frame: Frame, scope: Mapping[str, Any], panel: Panel | None = None) -> None:
        self.frame, self.scope, self.panel = frame, scope, panel

    def bind(self, factor: Factor, reading: Reading = "term") -> Variable:
        if not factor.is_code:
            if not self.is_column(factor.text):
                self.frame.check(factor.text)
            return Variable(factor.text, {"": (factor.text, reading)})
        tree, quoted = parse_code(factor.text)
        rewriter = _Rewriter(self, factor.text, tree, quoted)
        code = ast.unparse(rewriter.visit(tree))
        if not rewriter.inputs:
            raise FormulaError(f"{factor.text} uses no column of the data. Refer to columns by their bare names.")
        return Variable(factor.text, rewriter.inputs, code, rewriter.scope, is_stateful=rewriter.is_stateful)

    def is_column(self, name: str) -> bool:
        if name in self.frame.keys:
            return True
        value = self.scope.get(name)
        is_array = isinstance(value, np.ndarray | list) and np.ndim(value) == 1 and len(value) == len(self.frame)
        if is_array or (isinstance(value, pd.Series) and len(value) == len(self.frame)):
            self.frame = self.frame.with_column(name, value)
        return name in self.frame.keys


class _Rewriter(ast.NodeTransformer):
    """Renames columns to identifiers that collide with nothing, and notes how each is used."""

    def __init__(self, binder: Binder, label: str, tree: ast.AST, quoted: dict[str, str]) -> None:
        self.binder, self.label, self.quoted = binder, label, quoted
        self.parents = {child: node for node in ast.walk(tree) for child in ast.iter_child_nodes(node)}
        self.local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
            node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        # Python normalises identifiers, so that a micro sign arrives as a Greek mu.
        self.spellings = {unicodedata.normalize("NFKC", name): name for name in binder.frame.keys}
        self.inputs: dict[str, Input] = {}
        self.scope: dict[str, Any] = {}
        self.is_stateful = False

    def visit_Name(self, node: ast.Name) -> ast.AST:
        parent = self.parents[node]
        if node.id in self.local:
            return node
        if node.id in self.quoted:
            return self._column(self.quoted[node.id], node)
        is_called = isinstance(parent, ast.Call) and parent.func is node
        is_module = isinstance(parent, ast.Attribute) and node.id == "np" and hasattr(np, parent.attr)
        name = node.id if node.id in self.binder.frame.keys else self.spellings.get(node.id, node.id)
        if not (is_called or is_module) and self.binder.is_column(name):
            return self._column(name, node)
        value = None if node.id in RESERVED else self.binder.scope.get(node.id)
        if value is not None and (callable(value) or not is_called):
            self.scope[node.id] = value
        elif node.id not in transforms() and not hasattr(builtins, node.id):
            if not is_called:
                self.binder.frame.check(node.id)
            known = [name for name in transforms() if not name.startswith("_")]
            hint = _OTHER_PACKAGES.get(node.id) or suggestion(node.id, known)
            raise FormulaError(f"There is no function {node.id!r}, as {self.label} needs. {hint}")
        function = self.scope.get(node.id, transforms().get(node.id))
        self.is_stateful |= is_called and getattr(function, "__is_stateful_transform__", False)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        parent = self.parents[node]
        if (dotted := ast.unparse(node)) in self.binder.frame.keys and getattr(parent, "func", None) is not node:
            return self._column(dotted, node)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = getattr(node.func, "id", None)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value), node)
        if name in BASES:
            counts = [*node.args[1:2], *(word.value for word in node.keywords if word.arg in ("df", "degree"))]
            for count in counts:
                if isinstance(count, ast.Constant) and isinstance(count.value, int):
                    check_basis_size(self.label, len(self.binder.frame), count.value)
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        return ast.BinOp(self._operand(node.left, node.op), node.op, self._operand(node.right, node.op))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return ast.UnaryOp(node.op, self._operand(node.operand, node.op))

    def _operand(self, node: ast.expr, operator: ast.AST) -> ast.expr:
        if isinstance(node, ast.Constant):
            return node
        cast = "_truth_" if isinstance(operator, _LOGICAL) else "_number_"
        return ast.Call(ast.Name(cast, ast.Load()), [self.visit(node)], [])

    def _column(self, name: str, node: ast.AST) -> ast.Name:
        self.binder.frame.check(name)
        identifier = f"_column_{len(self.inputs)}_"
        self.inputs[identifier] = (name, self._reading(node))
        return ast.Name(identifier, ast.Load())

    def _reading(self, node: ast.AST) -> Reading:
        parent = self.parents[node]
        if isinstance(parent, ast.Call):
            function = ast.unparse(parent.func)
            if function in ("C", "factor"):
                return "labels"
            return "number" if function.startswith("np.") or function in transforms() else "as is"
        if isinstance(parent, ast.Compare):
            sides = (parent.left, *parent.comparators)
            has_text = any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides)
            return "as is" if has_text else "number"
        return "number" if isinstance(parent, ast.BinOp | ast.UnaryOp | ast.Expression) else "as is"
