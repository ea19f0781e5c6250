"""R's syntax rewritten as Python, with every column behind a placeholder so that its name is never run as code."""

import ast
import re
from dataclasses import dataclass, field, replace

from cellreg.errors import CellRegError
from cellreg.formula.checks import unknown_column
from cellreg.formula.frames import Frame

DOT = "_dot_"
PLACEHOLDER = re.compile(r"\b_c(\d+)_\b")
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_CARET = "**\t"  # all other white space becomes blanks, so the tab lets a label show ^ where the user wrote it
_BARS = "|\t"  # in the same way, the tab tells || from |
_STRING = r""" "(?:[^"\\]|\\.)*" | '(?:[^'\\]|\\.)*' """
_TOKEN = re.compile(
    rf"""
      Q\s*\(\s*(?P<quoted>{_STRING}|-?\d+)\s*\)
    | `(?P<ticked>[^`]*)`
    | (?P<literal>[rb]?(?:{_STRING}) | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\w* | (?<=[)\]`'"])\.[^\W\d][\w.]*)
    | (?P<name>\.?[^\W\d][\w.]*)(?=(?P<after>\s*(?:\(|=(?!=)))?)
    | (?P<symbol>\s+ | %in% | \|\| | [.^~`\#])
    """,
    re.VERBOSE,
)
_BRACKET_OR_BAR = re.compile(rf"{_STRING} | [][(){{}}] | \|\t?", re.VERBOSE)
_SYMBOLS = {".": DOT, "^": _CARET, "%in%": ":", "||": _BARS, "~": "~"}


@dataclass(frozen=True)
class Expression:
    """One variable of a formula. Two that differ only in spelling are equal.

    Attributes
    ----------
    code : str
        Python code over placeholders.
    coding : str or None
        For ``C(x, ...)``, the call without its first argument, which is in `code`.
    label : str
        As the user wrote it, with plain names.
    columns : dict
        The column that each placeholder stands for.
    """

    code: str
    coding: str | None
    label: str = field(compare=False)
    columns: dict[str, str] = field(compare=False)

    @property
    def column(self) -> str | None:
        """The column, if the code is nothing but a column."""
        return self.columns.get(self.code)


def column_expression(name: str, position: int) -> Expression:
    """Make the expression that is just the column at `position`."""
    code = f"_c{position}_"
    return Expression(code=code, coding=None, label=name, columns={code: name})


def rewrite(formula: str, frame: Frame) -> tuple[str, str]:
    """Return the two sides of `formula` in the syntax that patsy parses."""
    sides: list[list[str]] = [[]]
    end = 0
    depth = 0
    for token in _TOKEN.finditer(formula):
        between = formula[end : token.start()]
        depth += between.count("(") - between.count(")")
        sides[-1].append(between)
        end = token.end()
        if token["symbol"] == "~" and depth == 0:
            sides.append([])
        else:
            sides[-1].append(_translate(token, frame))
    sides[-1].append(formula[end:])
    texts = ["".join(side).strip() for side in sides]
    if len(texts) != 2 or not all(texts):
        raise CellRegError(
            f"The formula {formula!r:.200} needs one '~' outside all brackets, with the responses on its left and the "
            "predictors on its right, as in 'Y1 + Y2 ~ a + b' or 'Y1 + Y2 ~ .'."
        )
    return texts[0], texts[1]


def split_random_terms(side: str) -> tuple[str, list[tuple[str, bool, str]]]:
    """Take the random terms, such as + (1 + t | g), out of the rewritten right `side`.

    Returns
    -------
    fixed : str
        What remains.
    terms : list of tuple
        For each, the text before its bar, whether its effects are correlated, and the text after its bar.
    """
    terms = []
    remaining = []
    depth = 0
    start = 0
    kept_from = 0
    bars: list[re.Match[str]] = []
    for token in _BRACKET_OR_BAR.finditer(side):
        if token[0] in "([{":
            depth += 1
            if depth == 1:
                start = token.start()
                bars = []
        elif token[0] in ")]}":
            depth -= 1
            before = side[:start].rstrip()
            is_summand = before[-1:] in ("", "+") and side[token.end() :].lstrip()[:1] in ("", "+", "-")
            if depth == 0 and token[0] == ")" and len(bars) == 1 and is_summand:
                groups = side[bars[0].end() : token.start()].strip()
                if not re.search("[<>]|[=!]=", groups):  # between comparisons, the bar means "or"
                    terms.append((side[start + 1 : bars[0].start()].strip(), bars[0][0] != _BARS, groups))
                    remaining.append(side[kept_from : max(len(before) - 1, kept_from)])
                    kept_from = token.end()
        elif token[0].startswith("|") and depth == 1:
            bars.append(token)
    if not terms:
        return side, []
    fixed = "".join([*remaining, side[kept_from:]]).strip().removeprefix("+").strip()
    return fixed or "1", terms


def restore(text: str, names: list[str]) -> str:
    """Undo `rewrite` for a label or a message."""
    text = text.replace(_CARET, "^").replace(_BARS, "|").replace(DOT, ".")
    return PLACEHOLDER.sub(lambda match: names[int(match[1])] if int(match[1]) < len(names) else match[0], text)


def read_expression(text: str, names: list[str]) -> Expression:
    """Make an `Expression` of a piece of rewritten text."""
    if match := PLACEHOLDER.fullmatch(text):
        return column_expression(names[int(match[1])], int(match[1]))
    label = restore(text, names)
    node = _parse(text, names)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr):
        raise CellRegError(
            f"'{label}': a bar belongs in a random term, which has brackets of its own and is added with '+', as in "
            "y ~ x + (1 + x | id). For a logical or, write I((a > 0) | (b > 0))."
        )
    if any(isinstance(part, ast.Name) and part.id == DOT for part in ast.walk(node)):
        raise CellRegError(f"'{label}': '.' cannot stand inside a function or beside a name. Name the columns.")
    coding = None
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("C", "factor") and node.args:
        call = node
        node = call.args.pop(0)
        # A column called Treatment or Sum must not hide the contrast of that name.
        coding = PLACEHOLDER.sub(lambda match: _contrast(names[int(match[1])], label), ast.unparse(call))
    used = [PLACEHOLDER.fullmatch(part.id) for part in ast.walk(node) if isinstance(part, ast.Name)]
    columns = {match[0]: names[int(match[1])] for match in used if match}
    return Expression(code=ast.unparse(node), coding=coding, label=label, columns=columns)


def read_responses(text: str, names: list[str]) -> list[Expression]:
    """Like `read_expression`, but ``cbind(a, b)`` gives one expression for each argument."""
    node = _parse(text, names) if text.startswith("cbind") else None
    if not (isinstance(node, ast.Call) and ast.unparse(node.func) == "cbind"):
        return [read_expression(text, names)]
    responses = []
    for label, part in [(None, part) for part in node.args] + [(named.arg, named.value) for named in node.keywords]:
        response = read_expression(ast.get_source_segment(text, part) or "", names)
        responses.append(replace(response, label=label or response.label))
    return responses


def argument_of(function: str, expression: Expression, names: list[str]) -> Expression | None:
    """The one argument, if `expression` is nothing but a call of `function`."""
    if not expression.code.startswith(f"{function}("):
        return None
    node = _parse(expression.code, names)
    if not (isinstance(node, ast.Call) and ast.unparse(node.func) == function and len(node.args) == 1):
        return None
    return read_expression(ast.unparse(node.args[0]), names)


def mentioned_names(formula: str) -> list[str]:
    """All that `formula` may mean as a column."""
    found = []
    for token in _TOKEN.finditer(formula):
        if token["quoted"]:
            found.append(str(ast.literal_eval(token["quoted"])))
        elif token["ticked"] or (token["name"] and not token["after"]):
            found.append(token["ticked"] or token["name"])
    return found


def without_columns(expression: Expression, names: list[str]) -> CellRegError:
    """Make the error for an expression that uses no column, which most often means a misspelt one."""
    if match := re.search(r"(?<![\w.'\"])[^\W\d][\w.]*(?![\w.(='\"])", expression.code):
        return unknown_column(match[0], names)
    return CellRegError(f"'{expression.label}' uses no column of the data. Write an odd name in backticks, not quotes.")


def _parse(text: str, names: list[str]) -> ast.expr:
    try:
        return ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError):
        raise CellRegError(
            f"Cannot read '{restore(text, names)}' in the formula. Join terms with '+', put a name that has spaces or "
            "symbols in backticks (`gene 1`), and write a function's arguments as in Python."
        ) from None


def _contrast(name: str, label: str) -> str:
    if name not in CONTRASTS:
        raise CellRegError(f"'{label}' takes one column, but is also given '{name}'. Write an interaction as a:b.")
    return name


def _translate(token: re.Match[str], frame: Frame) -> str:
    if token["literal"]:
        return token[0]
    if token["symbol"]:
        if token[0] in ("`", "#"):
            raise CellRegError(f"The formula has an unexpected {token[0]}. Write an odd name between two backticks.")
        return _SYMBOLS.get(token[0], " ")
    if token["name"]:
        return _translate_name(token["name"], (token["after"] or "").strip(), frame)
    try:
        name = token["ticked"] if token["quoted"] is None else str(ast.literal_eval(token["quoted"]))
    except (SyntaxError, ValueError):
        raise CellRegError(f"Cannot read the name in {token[0]}. Write it between backticks.") from None
    if name not in frame.position:
        raise unknown_column(name, frame.names)
    # A letter that touches the backticks must not merge with the placeholder.
    before = token.string[token.start() - 1 : token.start()]
    after = token.string[token.end() : token.end() + 1]
    left = " " if re.match(r"[\w`]", before) else ""
    right = " " if re.match(r"[\w`]", after) else ""
    return f"{left}_c{frame.position[name]}_{right}"


def _translate_name(name: str, after: str, frame: Frame) -> str:
    if after == "(" and name == "as.factor":
        return "factor"
    if after == "=" or (after == "(" and name.startswith("np.")):
        return name
    # The longest dotted prefix that is a column: Sepal.Length in Sepal.Length.abs(). A called name is never one.
    head = name.rpartition(".")[0] if after else name
    while head and head not in frame.position:
        head = head.rpartition(".")[0]
    if head:
        return f"_c{frame.position[head]}_{name[len(head) :]}"
    if PLACEHOLDER.search(name) or name == DOT:
        raise unknown_column(name, frame.names)
    return name
