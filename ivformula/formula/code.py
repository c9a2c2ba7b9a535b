"""The Python inside a term, with R's `^` and backticked names."""

import ast
import re

from ivformula.formula.scanner import mask_quotes

MAX_DEPTH = 100

_STRING_OR_BACKTICKS = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""", re.DOTALL)


def parse_code(text: str) -> tuple[ast.Expression, dict[str, str]]:
    """Parse an expression; backticked names become the identifiers that key the returned dict."""
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        identifier = f"_quoted_{len(quoted)}_"
        quoted[identifier] = match[1]
        return identifier

    # Swapped in the text and not in the tree, because ** binds tighter than ^.
    pairs = zip(text, mask_quotes(text), strict=True)
    powers = "".join("**" if masked == "^" else char for char, masked in pairs)
    try:
        tree = ast.parse(f"({_STRING_OR_BACKTICKS.sub(alias, powers)})", mode="eval")
    except (RecursionError, MemoryError):
        tree = None
    if tree is None or _depth(tree) > MAX_DEPTH:
        raise SyntaxError(f"operations nest deeper than the limit of {MAX_DEPTH}; make it a column first")
    return tree, quoted


def normalise(text: str) -> str:
    """Spell an expression one way, so that equal terms compare equal."""
    tree, quoted = parse_code(text)
    return re.sub(r"_quoted_\d+_", lambda m: f"`{quoted[m[0]]}`" if m[0] in quoted else m[0], ast.unparse(tree))


def _depth(tree: ast.AST) -> int:
    depth, level = 0, [tree]
    while level:
        depth, level = depth + 1, [child for node in level for child in ast.iter_child_nodes(node)]
    return depth
