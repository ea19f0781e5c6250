"""Numbers and users' text, as a summary shows them."""

import html
import math
import re
import unicodedata
from typing import Any

MAX_DIGITS = 12
SMALLEST_PVALUE = 1e-99  # a third digit of the exponent would widen the column
FILLER = "\uffff"
# LaTeX names the capitals of only the first group.
_GREEK = ["gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "upsilon", "phi", "psi", "omega"]
_GREEK += ["alpha", "beta", "epsilon", "zeta", "eta", "iota", "kappa", "mu", "nu", "rho", "tau", "chi"]

_LATEX = str.maketrans(
    {char: "\\" + char for char in "#$%&_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
    }
)


def number(value: float, error: float = math.nan) -> str:
    """At least three significant digits, and enough to tell apart values that differ by a standard `error`."""
    if not math.isfinite(value) or value == 0:
        return f"{value + 0.0:g}"
    size = math.floor(math.log10(abs(value)))
    needed = size - math.floor(math.log10(error)) + 2 if 0 < error < math.inf else 0
    if needed > MAX_DIGITS:  # an exact fit, whose error is rounding
        needed = 0
    if -3 <= size < 7 or 0 < size < needed:
        return f"{value:.{max(min(4, 6 - size), max(3, needed) - size - 1, 0)}f}"
    return f"{value:.{max(4, needed) - 1}e}"


def statistic(value: float) -> str:
    """A t statistic, in at most six characters."""
    if abs(value) < 99.995:
        return f"{value:.2f}"
    return f"{value:.0f}" if abs(value) < 99_999.5 else f"{value:.0e}"


def pvalue(value: float, floor: float | None = None) -> str:
    """A p-value. At the `floor` of the resamples, if there is one, it is an inequality whose bound is rounded up."""
    if floor is None:
        if value < SMALLEST_PVALUE:
            return f"<{SMALLEST_PVALUE:g}"
        return f"{value:.1e}" if value < 0.001 else f"{value:.3f}"
    decimals = max(3, math.ceil(-math.log10(floor)))
    if value <= floor:
        return f"<{math.ceil(floor * 10**decimals - 1e-9) / 10**decimals:.{decimals}f}"
    return f"{value:.{decimals}f}"


def estimates_differ(estimate: Any, corrected: Any, std_errors: Any) -> bool:
    """Whether two tables of estimates differ anywhere by enough to show, which is 0.001 standard errors."""
    return bool((abs(estimate - corrected) > 1e-3 * std_errors).to_numpy().any())


def level(alpha: float) -> str:
    """The confidence level, such as 95%."""
    return f"{100 * (1 - alpha):.10g}%"


def inference_name(stored: str) -> str:
    """The name of a sampling distribution. Older saved fits hold draws from the sandwich's as "linearised"."""
    return "simulated sandwich" if stored == "linearised" else stored


def one_line(text: str) -> str:
    """Spell out line breaks and other control characters, which would break a table or a label."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def escape_html(text: str) -> str:
    """Make text literal in HTML. A notebook reads $...$ as mathematics, unless an element comes between."""
    return html.escape(text, quote=False).replace("$", "<span>$</span>")


def escape_csv(text: str) -> str:
    """Make text literal in a spreadsheet, which would run a cell that starts like a formula."""
    is_number = re.fullmatch(r"[-+]?(\d[\d.]*(e[-+]?\d+)?|inf)", text)
    return f"'{text}" if text.lstrip()[:1] in ("=", "+", "-", "@") and not is_number else text


def escape_latex(text: str) -> str:
    """Make text literal in LaTeX, under any of its engines."""
    escaped = unicodedata.normalize("NFC", text).translate(_LATEX).replace("--", "-{}-")
    return "".join(char if ord(char) < 0x100 else _beyond_latin(char) for char in escaped)


def _beyond_latin(char: str) -> str:
    case, _, letter = unicodedata.name(char, "").removeprefix("GREEK ").partition(" LETTER ")
    name = letter.lower().replace("lamda", "lambda")
    if case == "SMALL" and name in _GREEK or case == "CAPITAL" and name in _GREEK[:11]:
        return rf"\ensuremath{{\{name if case == 'SMALL' else name.title()}}}"
    if (
        case in ("LATIN SMALL", "LATIN CAPITAL")
        and letter.endswith(("CARON", "ACUTE", "BREVE", "DOT ABOVE"))
        and ord(char) < 0x180
    ):
        return char
    # pdfLaTeX would stop at a character that it has no font for, so it prints the code point.
    return rf"\ifdefined\Umathcode {char}\else [U+{ord(char):04X}]\fi{{}}"


def padded(text: str) -> str:
    """On one line, and with a `FILLER` for the second column of each wide character, so that lengths are widths."""
    return "".join(
        char + FILLER if unicodedata.east_asian_width(char) in "WF" else char
        for char in one_line(unicodedata.normalize("NFC", text))
    )
