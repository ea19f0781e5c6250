"""A formula's responses and terms.

patsy parses the text. Its tree is expanded here, because patsy's own expansion knows no '.', recurses once for each
'+', and cannot stop when the terms grow too many.
"""

import re
import tokenize
from collections.abc import Iterable
from dataclasses import dataclass, field

from patsy import PatsyError
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from cellreg.errors import CellRegError
from cellreg.formula.checks import check_width
from cellreg.formula.frames import Frame
from cellreg.formula.syntax import (
    DOT,
    PLACEHOLDER,
    Expression,
    argument_of,
    column_expression,
    read_expression,
    read_responses,
    restore,
    rewrite,
    split_random_terms,
    without_columns,
)

Term = tuple[Expression, ...]
_Terms = dict[frozenset[Expression], Term]  # keyed by set, so that a:b and b:a are one term
_PLAIN_SUM = re.compile(rf"(?:_c\d+_|{DOT})(?: ?\+ ?(?:_c\d+_|{DOT}))*")


@dataclass(frozen=True)
class RandomRequest:
    """One term of random effects, for one grouping. (1 | a/b) makes two of them."""

    groups: Term  # the combinations of their values are the groups
    intercept: bool
    slopes: list[Term]
    correlated: bool


@dataclass(frozen=True)
class Request:
    """The model that the user asks for.

    Attributes
    ----------
    formula : str or None
        None for a model made from arrays.
    responses : list of Expression
    terms : list of tuple of Expression
        By degree, then as written.
    intercept : bool
    unnamed : set of str
        The columns that only '.' brings in.
    offsets : list of Expression
        The arguments of offset().
    random : list of RandomRequest
    """

    formula: str | None
    responses: list[Expression]
    terms: list[Term]
    intercept: bool
    unnamed: set[str]
    offsets: list[Expression] = field(default_factory=list)
    random: list[RandomRequest] = field(default_factory=list)


def parse(formula: str, frame: Frame, reserved: set[str], time: str | None = None, offsets: bool = True) -> Request:
    """Expand `formula` over the columns of `frame`.

    A dot leaves out the `reserved` columns, and on the left the `time` too. Without `offsets`, offset() is the
    caller's own function.
    """
    left, right = rewrite(formula, frame)
    if DOT in left and DOT in right:
        raise CellRegError("'.' can stand on only one side of '~'. Write 'Y1 + Y2 ~ .', or '. ~ arm + age'.")
    on_right = {frame.names[int(place)] for place in PLACEHOLDER.findall(right) if int(place) < len(frame.names)}
    responses = _responses(left, frame.names, reserved | on_right | {time or ""})
    right, bars = split_random_terms(right)
    random = [request for bar in bars for request in _random_requests(*bar, frame.names)]
    grouping = [expression for request in random for expression in request.groups]
    taken = {name for expression in responses + grouping for name in expression.columns.values()} | reserved
    others = _other_columns(frame.names, taken) if DOT in right else []
    expansion = _Expansion(frame.names, others)
    if _PLAIN_SUM.fullmatch(right):  # the usual case, and worth sparing the tokenizer
        found = _unique(term for text in right.split("+") for term in expansion.variable(text.strip()).values())
        intercept = None
    else:
        found, intercept = expansion.total(_tree(right, frame.names))
    terms = sorted(found.values(), key=len)
    offset_terms: list[Expression] = []
    if offsets:
        terms, offset_terms = _split_offsets(terms, expansion.written, frame.names)
    if not terms and not (intercept or (offset_terms and intercept is None)):
        raise CellRegError(
            f"The formula {formula!r:.200} leaves no predictor. Name at least one on the right of '~', or write '~ 1' "
            "for the centre alone."
        )
    unnamed = {other.label for other in others} - {name for each in expansion.written for name in each.columns.values()}
    return Request(
        formula=formula,
        responses=responses,
        terms=terms,
        intercept=intercept is not False,
        unnamed=unnamed,
        offsets=offset_terms,
        random=random,
    )


def _random_requests(effects: str, correlated: bool, groups: str, names: list[str]) -> list[RandomRequest]:
    """Expand the two sides of a bar."""
    written = restore(f"({effects} {'|' if correlated else '||'} {groups})", names)
    if not effects or not groups or DOT in effects or DOT in groups or groups.isdecimal():
        raise CellRegError(
            f"Cannot read the random term '{written}'. Name its effects before the bar and its grouping column after "
            "it, as in (1 | id) or (1 + t | id)."
        )
    expansion = _Expansion(names, [])
    slopes, intercept = expansion.total(_tree(effects, names))
    if not slopes and intercept is False:
        raise CellRegError(f"The random term '{written}' has no effects. Write 1 before the bar for an intercept.")
    ordered = sorted(slopes.values(), key=len)
    return [
        RandomRequest(groups=term, intercept=intercept is not False, slopes=ordered, correlated=correlated)
        for term in expansion.operand(_tree(groups, names)).values()
    ]


def _other_columns(names: list[str], taken: set[str]) -> list[Expression]:
    return [column_expression(name, place) for place, name in enumerate(names) if name not in taken]


def _split_offsets(
    terms: list[Term], written: set[Expression], names: list[str]
) -> tuple[list[Term], list[Expression]]:
    """The terms proper, and the offsets. A dot does not make an offset's column a predictor too."""
    calls = {each: inner for each in written if (inner := argument_of("offset", each, names))}
    for term in terms:
        if len(term) > 1 and any(each in calls for each in term):
            label = ":".join(each.label for each in term)
            raise CellRegError(f"'{label}': an offset cannot be part of an interaction. Add it alone, with '+'.")
    offsets = [calls[term[0]] for term in terms if term[0] in calls]
    used = {name for each in offsets for name in each.columns.values()}
    kept = [
        term
        for term in terms
        if all(each not in calls and (each.column not in used or each in written) for each in term)
    ]
    return kept, offsets


def _tree(side: str, names: list[str]) -> ParseNode:
    try:
        return parse_formula(f"~ {side}").args[0]
    except (PatsyError, SyntaxError, ValueError, tokenize.TokenError) as error:
        cause = error.message if isinstance(error, PatsyError) else "a bracket or a quote is not closed"
        raise CellRegError(
            f"Cannot read '{restore(side, names):.200}' in the formula: {restore(cause, names)}. Check its brackets "
            "and operators, and put a name that has spaces or symbols in backticks (`gene 1`)."
        ) from None


def _text(node: ParseNode) -> str:
    return node.origin.relevant_code()


def _summands(node: ParseNode) -> list[tuple[str, ParseNode]]:
    """Flatten a chain of '+' and '-' to signed operands, without recursion."""
    chain = []
    while node.type in ("+", "-") and len(node.args) == 2:
        chain.append((node.type, node.args[1]))
        node = node.args[0]
    chain.append((node.type, node.args[0]) if node.type in ("+", "-") else ("+", node))
    return chain[::-1]


def _responses(side: str, names: list[str], taken: set[str]) -> list[Expression]:
    """A dot stands for the columns that are neither `taken` nor named beside it."""
    if _PLAIN_SUM.fullmatch(side):
        signed = [("+", text.strip()) for text in side.split("+")]
    else:
        summands = _summands(_tree(side, names))
        signed = [(sign, _text(node)) for sign, node in summands]
        if any((sign == "-" and ("+", DOT) not in signed) or node.type != "PYTHON_EXPR" for sign, node in summands):
            raise CellRegError(
                f"Cannot read the responses '{restore(side, names):.200}'. Join responses with '+' only, put "
                "arithmetic inside I(), as in I(Y1 - Y2), and put a name that is a number or has symbols in backticks."
            )
    named = {text: read_responses(text, names) for _, text in signed if text != DOT}
    if DOT in side:
        written = [expression for group in named.values() for expression in group]
        for expression in written:
            if not expression.columns:
                raise without_columns(expression, names)
        mentioned = {name for expression in written for name in expression.columns.values()}
        named[DOT] = _other_columns(names, taken | mentioned)
    responses = [response for sign, text in signed if sign == "+" for response in named[text]]
    if not responses:
        raise CellRegError("The formula has no response. Name at least one, as in 'cbind(Y1, Y2) ~ .'.")
    return responses


def _unique(terms: Iterable[Term]) -> _Terms:
    found: _Terms = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return found


def _interact(left: _Terms, right: _Terms) -> _Terms:
    found: _Terms = {}
    for first in left.values():
        for second in right.values():
            term = tuple(dict.fromkeys(first + second))
            found.setdefault(frozenset(term), term)
        check_width(len(found), "With its interactions the formula")
    return found


class _Expansion:
    """The algebra of terms on the right side."""

    def __init__(self, names: list[str], others: list[Expression]) -> None:
        self.names = names
        self.others = others
        self.written: set[Expression] = set()

    def variable(self, text: str) -> _Terms:
        if text.strip("() ") == DOT:
            return _unique((other,) for other in self.others)
        expression = read_expression(text, self.names)
        self.written.add(expression)
        return _unique([(expression,)])

    def total(self, node: ParseNode) -> tuple[_Terms, bool | None]:
        """Expand a sum. Also return whether it adds or removes the intercept, or None if it does neither."""
        found: _Terms = {}
        intercept = None
        for sign, part in _summands(node):
            if part.type in ("ZERO", "ONE"):
                terms: _Terms = {}
                adds: bool | None = part.type == "ONE"
            else:
                terms, adds = self.total(part) if part.type in ("+", "-") else (self.product(part), None)
            if adds is not None:
                intercept = adds == (sign == "+")
            for key, term in terms.items():
                if sign == "+":
                    found.setdefault(key, term)
                else:
                    found.pop(key, None)
                    self.check_removed(term)
        return found, intercept

    def check_removed(self, term: Term) -> None:
        # A removed term is never evaluated, so nothing later would notice that it is misspelt.
        for expression in term:
            if not expression.columns:
                raise without_columns(expression, self.names)

    def operand(self, node: ParseNode) -> _Terms:
        terms, intercept = self.total(node)
        if intercept is not None:
            raise CellRegError(
                "The intercept (1 or 0) cannot be part of an interaction or a power. Write '- 1' at the formula's end."
            )
        return terms

    def product(self, node: ParseNode) -> _Terms:
        if node.type == "PYTHON_EXPR":
            return self.variable(_text(node))
        if node.type not in ("*", ":", "/", "**"):
            text = restore(_text(node), self.names)
            raise CellRegError(
                f"'{text}' is not a term. Write a column of that name as `{text}`, and arithmetic inside I(), as in "
                "I(2*x)."
            )
        left = self.operand(node.args[0])
        if node.type == "**":
            return self.power(left, _text(node.args[1]))
        right = self.operand(node.args[1])
        if node.type == ":":
            return _interact(left, right)
        if node.type == "*":
            return _unique([*left.values(), *right.values(), *_interact(left, right).values()])
        outer = _unique([tuple(dict.fromkeys(expression for term in left.values() for expression in term))])
        return _unique([*left.values(), *_interact(outer, right).values()])

    def power(self, base: _Terms, exponent: str) -> _Terms:
        if not exponent.isdecimal() or int(exponent) < 1:
            raise CellRegError(
                f"The power '{restore(exponent, self.names)}' must be a positive whole number: (a + b)^2 means all "
                "interactions of two. For arithmetic, write I(x^0.5)."
            )
        if len(base) == 1 and int(exponent) > 1:
            label = ":".join(expression.label for expression in next(iter(base.values())))
            raise CellRegError(
                f"'{label}^{exponent}' would mean just '{label}', because '^' crosses terms. For the power, write "
                f"I({label}^{exponent})."
            )
        found = base
        for _ in range(min(int(exponent), len(base)) - 1):
            found = _unique([*found.values(), *_interact(found, base).values()])
        return found
