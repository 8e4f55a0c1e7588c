"""A formula's text as formulaic's terms, whatever its columns are called and however many terms it asks for."""

import ast
import functools
import itertools
import keyword
import math
import operator
import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Token

from jaxgrad.errors import DataError
from jaxgrad.files.limits import MAX_PARAMETERS

_WORD = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]+)`|(?<![\w.])([^\W\d][\w.]*)""")
_MODULES = ("np", "contr", "Treatment", "Poly", "Sum", "Helmert", "Diff", "int", "float", "str")
# After a dot these belong to pandas. Anything else there is part of a column's name, as in R.
_ACCESSORS = ("values", "array", "cat", "str", "dt", "iloc", "loc")
_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}
_CONSTANTS = ("True", "False", "None")
_OPERATORS = ("and", "or", "not", "in", "is", "if", "else", "for", "lambda")


class Parsed(NamedTuple):
    """Terms in whose Python code each of `aliases` stands for a column whose name Python cannot read."""

    formula: Any
    aliases: dict[str, str]

    @property
    def factors(self) -> list[Any]:
        return list(dict.fromkeys(factor for term in self.formula for factor in term.factors))

    @property
    def code(self) -> list[str]:
        """The factors that are run as Python, exactly as they are run."""
        return [factor.expr for factor in self.factors if factor.eval_method is Factor.EvalMethod.PYTHON]

    def shown(self, text: str) -> str:
        """The name of a factor or a column, with the columns' own names in its code."""

        def restore(match: re.Match[str]) -> str:
            name, dot, rest = (match[3] or "").partition(".")
            return f"`{self.aliases[name]}`{dot}{rest}" if name in self.aliases else match[0]

        if not self.aliases:
            return text
        code = "|".join(map(re.escape, sorted(self.code, key=len, reverse=True)))
        return re.sub(rf"(?<![^:])(?:{code})(?![^:\[])", lambda match: _WORD.sub(restore, match[0]), text)

    def variables(self) -> list[str]:
        """The columns that the formula reads."""
        names = []
        for factor in self.factors:
            if factor.eval_method is Factor.EvalMethod.LOOKUP:
                names.append(factor.expr)
            elif factor.eval_method is Factor.EvalMethod.PYTHON:
                nodes = list(ast.walk(ast.parse(factor.expr, mode="eval")))
                called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
                found = [node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in called]
                names += [self.aliases.get(name, name) for name in found if name not in _MODULES]
        return list(dict.fromkeys(names))


def _column_in(word: str, rest: str) -> str:
    """The column's name with which a bare word of code begins, given the code after it. Empty if it is Python's."""
    if word in _CONSTANTS or (word in _OPERATORS and not re.match(r"\s*(?:[,)*/<>=]|$)", rest)):
        return ""
    name = word.rpartition(".")[0] if rest.lstrip().startswith("(") else word
    first, *others = name.split(".")
    return "" if first in _MODULES or any(part in _ACCESSORS or part.startswith("_") for part in others) else name


def _aliased(text: str) -> tuple[str, dict[str, str]]:
    """The text with an identifier for each name in its code that is none, and the names that these stand for.

    formulaic does that only between backticks and not for keywords, and it draws the identifier at random for a name
    that comes twice, so that what a transform learned would be lost.
    """
    aliases: dict[str, str] = {}
    taken = {match[2] or match[3] for match in _WORD.finditer(text)} | set(keyword.kwlist)

    def replace(match: re.Match[str]) -> str:
        name = match[2] or (match[3] and _column_in(match[3], match.string[match.end() :]))
        if not name:
            return match[0]
        if name not in aliases:
            # Saved fits keep what each transform learned under this spelling.
            alias = "".join(c if f"_{c}".isidentifier() and unicodedata.is_normalized("NFKC", c) else "_" for c in name)
            alias = alias if alias[0].isidentifier() else f"_{alias}"
            if alias == name and not keyword.iskeyword(name):
                return f" {name} " if match[2] else match[0]
            while alias in taken:
                alias += "_"
            taken.add(aliases.setdefault(name, alias))
        return f" {aliases[name]} " if match[2] else aliases[name] + match[3][len(name) :]

    parts, done = [], 0
    for token in tokenize(text):
        if (
            token.kind is Token.Kind.PYTHON
            and (start := text.find(token.token, max(done, token.source_start or 0))) >= 0
        ):
            parts += [text[done:start], _WORD.sub(replace, token.token)]
            done = start + len(token.token)
    return "".join(parts) + text[done:], {alias: name for name, alias in aliases.items()}


def _few(terms: Any, most: int = MAX_PARAMETERS + 1) -> Any:
    if len(terms) > most:
        raise DataError(
            f"its products and powers make more than {MAX_PARAMETERS:,} terms, the limit on parameters. "
            "Name the interactions that you need."
        )
    return terms


def _product(expand: Callable[..., Any], left: Any, right: Any) -> Any:
    _few(range(len(left) * len(right)), 50 * MAX_PARAMETERS)
    return _few(expand(left, right))


def _power(expand: Callable[..., Any], terms: Any, exponent: Any) -> Any:
    """One multiplication at a time. formulaic lists every choice of terms first, which grows as their power."""
    written = "+".join(map(str, exponent))
    if not written.isdecimal() or int(written) < 1:
        raise DataError(f"the power of a sum must be a positive whole number, not {written}. For arithmetic, use I().")
    result = terms
    for _ in range(min(int(written), len(terms)) - 1):
        result = _product(lambda a, b: type(terms)(x * y for x, y in itertools.product(a, b)), result, terms)
    return result


class _Operators(DefaultOperatorResolver):
    """formulaic's operators, which stop at the limit on terms."""

    @property
    def operators(self) -> list[Any]:
        guards = {"*": _product, ":": _product, "**": _power, "^": _power}
        operators = super().operators
        for guarded in operators:
            if guarded.symbol in guards:
                guarded._to_terms = functools.partial(guards[guarded.symbol], guarded._to_terms)
        return operators


def _constant(node: ast.AST) -> float | None:
    """The value in floats of arithmetic on numbers alone. Python's integers would grow without end."""
    match node:
        case ast.Constant(int() | float() as value):
            return float(value)
        case ast.UnaryOp(sign, operand) if (size := _constant(operand)) is not None:
            return -size if isinstance(sign, ast.USub) else size
        case ast.BinOp(left, sign, right) if (a := _constant(left)) is not None and (b := _constant(right)) is not None:
            if isinstance(sign, ast.Pow | ast.LShift):
                return abs(a) ** b if isinstance(sign, ast.Pow) else a * 2.0**b
            # For the other operators a bound on the size will do.
            return _ARITHMETIC[type(sign)](a, b) if type(sign) in _ARITHMETIC else max(abs(a), abs(b))
    return None


def _require_finite_constants(text: str, parsed: Parsed) -> None:
    for node in (node for code in parsed.code for node in ast.walk(ast.parse(code, mode="eval"))):
        try:
            is_finite = math.isfinite(_constant(node) or 0.0)
        except ArithmeticError:
            is_finite = False
        if not is_finite:
            raise DataError(
                f"The formula {text[:300]!r} has the constant {ast.unparse(node)[:60]}, which is no finite number: "
                "the limit on a power is about 1e308."
            )


def parse(text: str) -> Parsed:
    """The formula with an intercept, so that each category gives up its first level. The intercept is dropped later."""
    try:
        aliased, aliases = _aliased(text)
        formula = formulaic.Formula(f"{aliased} + 1", _parser=DefaultFormulaParser(operator_resolver=_Operators()))
    except (FormulaicError, SyntaxError, DataError, RecursionError) as error:
        raise DataError(f"The formula {text[:300]!r} cannot be read: {str(error).splitlines()[0]}") from None
    if not isinstance(formula, formulaic.SimpleFormula):
        raise DataError(f"The formula {text!r} must be a right-hand side alone, such as 'sex + age', with no ~ or |.")
    parsed = Parsed(formula, aliases)
    _require_finite_constants(text, parsed)
    return parsed
