"""Functions of the coefficients, with standard errors by the delta method."""

from __future__ import annotations

import ast
import math
import numbers
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ivformula.algebra.rows import Array
from ivformula.covariance.sandwich import Covariance
from ivformula.errors import OptionError, UndefinedError, check_alpha, listing, suggestion
from ivformula.formula.code import parse_code
from ivformula.formula.lags import spell_lags
from ivformula.formula.scanner import mask_quotes

Function = Callable[["pd.Series[float]"], float]

_OPERATORS: dict[type[ast.AST], Callable[..., np.complex128]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
# Each also takes complex numbers, and is analytic wherever it has a derivative.
_FUNCTIONS: dict[str, Callable[[np.complex128], np.complex128]] = {
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "log2", "sqrt", "sin", "cos", "tan", "tanh")},
    "ln": np.log,
    "log1p": special.log1p,
    "expm1": special.expm1,
    "abs": lambda x: x * np.sign(x.real),
    "logit": lambda p: np.log(p / (1 - p)),
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "normal": special.ndtr,
}


@dataclass(frozen=True, repr=False)
class DeltaEstimate:
    """A function of the coefficients, and the two-sided test of the null that it equals `value`.

    Attributes
    ----------
    name : str
    estimate, se, value : float
    df : float
        The degrees of freedom of the t distribution; infinite for the normal.
    """

    name: str
    estimate: float
    se: float
    df: float
    value: float = 0.0

    @property
    def statistic(self) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.float64(self.estimate - self.value) / self.se)

    @property
    def pvalue(self) -> float:
        tail = -abs(self.statistic)
        return float(2 * (special.ndtr(tail) if self.df == math.inf else special.stdtr(self.df, tail)))

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        check_alpha(alpha)
        critical = -float(special.ndtri(alpha / 2) if self.df == math.inf else special.stdtrit(self.df, alpha / 2))
        return self.estimate - critical * self.se, self.estimate + critical * self.se

    def __repr__(self) -> str:
        low, high = self.conf_int()
        ratio = "z" if self.df == math.inf else f"t({round(self.df, 1):g})"
        return (
            f"{self.name}: {self.estimate:.6g}, standard error {self.se:.6g}\n"
            f"  95% interval: [{low:.6g}, {high:.6g}]\n"
            f"  Null: it equals {self.value:g}; {ratio} = {self.statistic:.4f}, p = {self.pvalue:.4g}"
        )


def delta_method(
    function: str | Function,
    value: float,
    names: Sequence[str],
    params: Array,
    covariance: Covariance,
    degrees_of_freedom: Callable[[Array], float],
) -> DeltaEstimate:
    """With g the function's gradient, its variance is g'Vg, and its t ratio is distributed as that of g'b.

    See Oehlert (1992). `degrees_of_freedom` takes g.
    """
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise OptionError(f"value must be a finite number; got {value!r}.")
    with np.errstate(all="ignore"):
        if isinstance(function, str):
            name, (estimate, gradient) = function.strip(), _Expression(function, names).at(params)
        elif callable(function):
            name = getattr(function, "__name__", "<lambda>").replace("<lambda>", "Function")
            estimate, gradient = _differences(function, names, params, np.sqrt(np.diag(covariance.matrix)))
        else:
            raise OptionError(f'delta_method takes one expression, such as "a / b", or a function; got {function!r}.')
    if not np.all(np.isfinite([estimate, *gradient])):
        raise UndefinedError(f"{name} or its derivative is not a finite real number at the estimates.")
    if not gradient.any():
        raise UndefinedError(f"{name} does not vary with the coefficients at their estimates, so it has no error.")
    se = math.sqrt(covariance.variances(gradient[None])[0])
    return DeltaEstimate(name, estimate, se, float(degrees_of_freedom(gradient)), float(value))


class _Expression:
    """Arithmetic on the coefficients' names. Its tree is walked here, and never run as Python."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self._text, self._names = text, list(names)
        try:
            has_lags = any(re.search(r"\b[lfd]\(", name) for name in names)
            quoted = _with_names_quoted(spell_lags(text, names, {}, int)[0] if has_lags else text, self._names)
            if product := re.search(r"[^\s+*/()-]*:[^\s+*/()-]*", mask_quotes(quoted)):
                raise self._unknown(quoted[product.start() : product.end()].replace("`", ""))
            self._tree, self._quoted = parse_code(quoted)
        except OptionError:
            raise
        except (SyntaxError, ValueError):
            hint = "Give the null as value=." if "=" in text else f"The coefficients are {listing(names, 20)}."
            raise OptionError(f"{text!r} is not an arithmetic expression. {hint}") from None

    def at(self, params: Array) -> tuple[float, Array]:
        """The value, and the gradient by a step along the imaginary axis, which suffers no cancellation."""
        point, gradient = params.astype(complex), np.zeros(len(params))
        value = self._evaluate(self._tree.body, point)
        for place in (self._names.index(name) for name in set(self._quoted.values())):
            step = 1e-30 * (abs(params[place]) or 1.0)
            point[place] += 1j * step
            gradient[place] = self._evaluate(self._tree.body, point).imag / step
            point[place] = params[place]
        return float(value.real), gradient

    def _evaluate(self, node: ast.expr, point: Array) -> np.complex128:
        match node:
            case ast.Constant(int(number) | float(number)) if abs(number) < 1e308:
                return np.complex128(number)
            case ast.Name(name) if self._quoted.get(name) in self._names:
                return np.complex128(point[self._names.index(self._quoted[name])])
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                function, arguments = _OPERATORS[type(sign)], [left, right]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                function, arguments = _OPERATORS[type(sign)], [operand]
            case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np" | "math"), name), [operand], []) if (
                name in _FUNCTIONS
            ):
                function, arguments = _FUNCTIONS[name], [operand]
            case _:
                raise self._unknown(re.sub(r"_quoted_\d+_", lambda m: self._quoted.get(m[0], m[0]), ast.unparse(node)))
        values = [self._evaluate(argument, point) for argument in arguments]
        if function is operator.pow and values[0].real < 0 and not values[1].imag and not values[1].real % 1:
            # Past small powers, the complex formula would leak the base's sign into the imaginary part.
            return (-values[0]) ** values[1] * (-1) ** (values[1].real % 2)
        result = function(*values)
        # The root or the logarithm of a negative number has a complex value and no real one.
        return np.complex128(np.nan) if result.imag and not any(v.imag for v in values) else result

    def _unknown(self, part: str) -> OptionError:
        return OptionError(
            f"{part!r} in {self._text!r} is not a coefficient. {suggestion(part, self._names)} Beside coefficients, "
            f"an expression may hold numbers, + - * / ^ and {', '.join(_FUNCTIONS)}; for more, pass a function."
        )


def _with_names_quoted(text: str, names: Sequence[str]) -> str:
    """Put backticks around the coefficients' names, the longest first. In a name's brackets, spaces do not count."""

    def pattern(name: str) -> str:
        depth, parts = 0, []
        for token in re.findall(r"(?s)\*\*|\w+|.", name):
            depth -= token in (")", "]")
            spelled = {"**": r"(?:\*\*|\^)", "'": "['\"]", '"': "['\"]"}.get(token, re.escape(token))
            parts.append(spelled if depth <= 0 else "" if token == " " else rf"\s*{spelled}\s*")
            depth += token in ("(", "[")
        return "".join(parts).replace(r"\s*\s*", r"\s*")

    # An interaction of two may be typed either way round. A name that reads as a number needs its backticks typed.
    spellings = {":".join(name.split(":")[::-1]): name for name in names if name.count(":") == 1}
    spellings |= {name: name for name in names if not re.fullmatch(r"[\d.]*", name)}
    patterns = [
        (spellings[typed], re.compile(rf"{pattern(typed)}(?![\w.:\[]|\s*\()"))
        for typed in sorted(spellings, key=len, reverse=True)
        if typed[0] in text
    ]
    parts, at = [], 0
    while at < len(text):
        found = ((name, match) for name, compiled in patterns if (match := compiled.match(text, at)))
        name, match = next(found, ("", re.compile(r"(?s)`[^`]*`|[\w.]+|.").match(text, at)))
        assert match is not None
        parts.append(f"`{name.replace('`', '')}`" if name else match[0])
        at = match.end()
    return "".join(parts)


def _differences(function: Function, names: Sequence[str], params: Array, errors: Array) -> tuple[float, Array]:
    """The value, and the gradient by central differences."""
    index = pd.Index(names)

    def at(point: Array) -> float:
        found = np.asarray(function(pd.Series(point, index, copy=True)))
        if found.size != 1 or found.dtype.kind not in "fiuc":
            raise OptionError(f"The function must return one number; it returned {found!r}.")
        return math.nan if found.imag.any() else float(found.real.item())

    def moved(place: int, step: float) -> float:
        point = params.copy()
        point[place] += step
        try:
            return at(point)
        except (ValueError, ArithmeticError):
            return math.nan

    def derivative(place: int) -> float:
        """Extrapolate over ever smaller steps, and take the one where neither curvature nor rounding disturbs."""
        size = float(np.nanmax([abs(params[place]), errors[place]])) or 1.0
        # Powers of two, so that the steps are exact.
        steps = 2.0 ** (math.frexp(size)[1] - np.arange(2, 46, 2))
        if all(moved(place, step) == value for step in (steps[0], -steps[0], steps[3])):
            return 0.0
        slopes = np.array([(moved(place, step) - moved(place, -step)) / (2 * step) for step in steps])
        better = slopes[1:] + np.diff(slopes) / 15
        doubt = (np.abs(np.diff(better)) + 1e-15 * abs(value) / steps[2:]) / np.abs(better[1:])
        return float(better[1:][np.nanargmin(doubt)] if np.isfinite(doubt).any() else better[-1])

    value = at(params)
    return value, np.array([derivative(place) for place in range(len(params))])
