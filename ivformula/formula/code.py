"""The Python inside a term, with backticked names and R's operators.

R's `^`, `!`, `&&`, `||`, `%%`, `%/%`, `%in%` and `a:b` are read, and `&` and `|` bind more loosely than comparisons,
as they do in R and in pandas' `eval`. In the tree `a %in% b` is `_in_(a, b)`, `a:b` is `_range_(a, b)`, and a dot
that Python would not take, as in `as.factor` or `na.rm=`, is `_dot_`.
"""

import ast
import copy
import re
from collections.abc import Mapping

from ivformula.formula.scanner import mask_quotes

MAX_DEPTH = 100

_STRING_OR_BACKTICKS = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""", re.DOTALL)
_TOKEN = re.compile(
    r"%in%|%/%|%%|&&?|\|\|?|!(?!=)|:(?!=)|[$^()\[\]{}]|\blambda\b"
    r"|(?<![\w.])(?:\d+L\b|(?:as|is)\.[\w.]+|[A-Za-z]\w*\.[\w.]+(?=\s*=(?!=)))"
)
# Each becomes Python of about the same precedence, with a marker by which it is found in the tree.
_SWAPS = {
    "^": "**",
    "!": " not ",
    **dict.fromkeys(("&", "&&"), " and _marker_ and "),
    **dict.fromkeys(("|", "||"), " or _marker_ or "),
    ":": " @ _range_ @ ",
    "%in%": " @ _in_ @ ",
    "%%": " @ _mod_ @ ",
    "%/%": " @ _floor_ @ ",
}
_INFIX = {"_range_": ":", "_in_": " %in% "}
_ARITHMETIC = {"_mod_": ast.Mod, "_floor_": ast.FloorDiv}


def parse_code(text: str) -> tuple[ast.Expression, dict[str, str]]:
    """Parse an expression; backticked names become the identifiers that key the returned dict."""
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        identifier = f"_quoted_{len(quoted)}_"
        quoted[identifier] = match[1]
        return identifier

    python, has_negation = _as_python(text)
    try:
        tree = ast.parse(f"({_STRING_OR_BACKTICKS.sub(alias, python)})", mode="eval")
        if _depth(tree) <= MAX_DEPTH and _depth(tree := _FromMarkers(has_negation).visit(tree)) <= MAX_DEPTH:
            return tree, quoted
    except (RecursionError, MemoryError):
        pass
    raise SyntaxError(f"operations nest deeper than the limit of {MAX_DEPTH}; make it a column first")


def spell(node: ast.AST, quoted: Mapping[str, str]) -> str:
    """The text that `parse_code` reads as this node."""
    return _Speller(quoted).text(copy.deepcopy(node))


def normalise(text: str) -> str:
    """Spell an expression one way, so that equal terms compare equal."""
    tree, quoted = parse_code(text)
    return _Speller(quoted).text(tree)


def dotted(identifier: str) -> str:
    """An identifier of the tree as it was typed."""
    return identifier.replace("_dot_", ".")


def _as_python(text: str) -> tuple[str, bool]:
    """Swap R's operators in the text, where they still can take another precedence. Also say if there is a `!`."""
    pieces, done, opened = [], 0, ["("]
    for match in _TOKEN.finditer(mask_quotes(text)):
        token = swapped = match[0]
        if token in ("(", "[", "{", "lambda"):
            opened.append(token)
        elif token in (")", "]", "}") or (token == ":" and opened[-1] == "lambda"):
            opened = opened[:-1] or ["("]
        elif token == "$":
            raise SyntaxError("write a column's bare name, without the table and $")
        elif token != ":" or opened[-1] == "(":
            swapped = _SWAPS.get(token) or (token[:-1] if token[0].isdigit() else token.replace(".", "_dot_"))
        pieces += [text[done : match.start()], swapped]
        done = match.end()
    return "".join([*pieces, text[done:]]), _SWAPS["!"] in pieces


class _FromMarkers(ast.NodeTransformer):
    """Turns the marked stand-ins of `_SWAPS` into the operations that they stand for."""

    def __init__(self, has_negation: bool) -> None:
        self.has_negation = has_negation

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if self.has_negation and isinstance(node.op, ast.Not):
            node.op = ast.Invert()
        return self.generic_visit(node)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        values: list[ast.expr] = []
        remaining = map(self.visit, node.values)
        for value in remaining:
            is_marker = getattr(value, "id", None) == "_marker_"
            values.append(ast.BinOp(values.pop(), operator, next(remaining)) if is_marker else value)
        return values[0] if len(values) == 1 else ast.BoolOp(node.op, values)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if (marked := _marked(node)) is None:
            return self.generic_visit(node)
        inner, marker = marked
        left = inner.left
        # R's operators bind more tightly than * and /, and : most tightly. Parentheses would move the start.
        if isinstance(left, ast.BinOp) and (left.lineno, left.col_offset) == (inner.lineno, inner.col_offset):
            before = _marked(left)
            if isinstance(left.op, ast.Mult | ast.Div) or (before and before[1] != marker == "_range_"):
                left.right = self._operation(marker, left.right, node.right)
                return self.visit(left)
        return self.generic_visit(self._operation(marker, left, node.right))

    @staticmethod
    def _operation(marker: str, left: ast.expr, right: ast.expr) -> ast.expr:
        if marker in _ARITHMETIC:
            return ast.copy_location(ast.BinOp(left, _ARITHMETIC[marker](), right), left)
        return ast.Call(ast.Name(marker, ast.Load()), [left, right], [])


def _marked(node: ast.BinOp) -> tuple[ast.BinOp, str] | None:
    """The `left @ marker` and the marker of `left @ marker @ right`."""
    inner = node.left
    if isinstance(inner, ast.BinOp) and (marker := getattr(inner.right, "id", "")) in (*_INFIX, *_ARITHMETIC):
        return inner, marker
    return None


class _Speller(ast.NodeTransformer):
    """Replaces what `ast.unparse` would spell wrongly by names that hold the right text."""

    def __init__(self, quoted: Mapping[str, str]) -> None:
        self.quoted = quoted

    def text(self, node: ast.AST) -> str:
        return ast.unparse(self.visit(node))

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(f"`{self.quoted[node.id]}`" if node.id in self.quoted else dotted(node.id))

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        return ast.keyword(node.arg and dotted(node.arg), self.visit(node.value))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not (symbol := _infix(node)):
            return self.generic_visit(node)
        simple = (ast.Name, ast.Constant, ast.Call, ast.Attribute, ast.Subscript, ast.List, ast.Tuple)
        sides = []
        for side in node.args:
            is_negative = isinstance(side, ast.UnaryOp) and isinstance(side.op, ast.USub)
            is_bare = _infix(side) == ":" != symbol if _infix(side) else isinstance(side, simple) or is_negative
            sides.append(self.text(side) if is_bare else f"({self.text(side)})")
        return ast.Name(symbol.join(sides))

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.Compare):
            node.left, *node.comparators = (
                self._bracketed(side) if isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) else side
                for side in (node.left, *node.comparators)
            )
        if isinstance(node, ast.BinOp | ast.UnaryOp | ast.Attribute | ast.Subscript):
            for name, child in ast.iter_fields(node):
                if _infix(child):
                    setattr(node, name, self._bracketed(child))
        return super().generic_visit(node)

    @staticmethod
    def _bracketed(node: ast.expr) -> ast.expr:
        return ast.Call(ast.Name(""), [node], [])


def _infix(node: object) -> str | None:
    return _INFIX.get(getattr(node.func, "id", "")) if isinstance(node, ast.Call) and len(node.args) == 2 else None


def _depth(tree: ast.AST) -> int:
    depth, level = 0, [tree]
    while level:
        depth, level = depth + 1, [child for node in level for child in ast.iter_child_nodes(node)]
    return depth
