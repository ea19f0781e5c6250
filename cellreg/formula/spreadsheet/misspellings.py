"""Levels that look like misspellings of others. Only the user can be sure, so they stay apart and get a warning."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping
from itertools import combinations

from cellreg.errors import warn
from cellreg.formula.labels import caseless

MIN_COUNT_RATIO = 4  # the level that was meant has at least this many times the rows of its misspelling
MAX_TYPO_ROWS = 3  # the same typo is seldom made more often
MAX_TYPO_LEVELS = 60  # among more, real names come within a letter of each other
PAIRS_SHOWN = 8

_LOOKALIKES = ("<wide>", "<narrow>", "<font>", "<compat>")  # not superscripts, as m² may be another level than m2
_WORD = re.compile(r"[^\W\d_]+|\d+|\S")


def warn_of_misspellings(name: str, counts: Mapping[str, int]) -> None:
    """Warn of the misspelt levels of the column `name`. `counts` holds the number of rows of each level."""
    found = find_misspellings(counts)
    if not found:
        return
    shown = dict(list(found.items())[:PAIRS_SHOWN])
    pairs = "; ".join(
        f"{misspelt!r} ({counts[misspelt]:,}) beside {meant!r} ({counts[meant]:,}), {cause}"
        for misspelt, (meant, cause) in shown.items()
    )
    more = f"; and {len(found) - PAIRS_SHOWN:,} more" if len(found) > PAIRS_SHOWN else ""
    changes = {misspelt: meant for misspelt, (meant, _) in shown.items()}
    warn(
        f"'{name}' has nearly equal levels, which are kept apart (rows in brackets): {pairs}{more}. If they mean the "
        f"same, merge them with data[{name!r}] = data[{name!r}].replace({changes!r}). If not, make the column a "
        "category to avoid this warning."
    )


def find_misspellings(counts: Mapping[str, int]) -> dict[str, tuple[str, str]]:
    """For each misspelt level, the level that seems to be meant, and how the two differ."""
    levels = sorted(counts, key=lambda level: (-counts[level], not level.isascii(), level))
    signed = any("+" in level for level in levels)
    found = {}
    by_form: dict[str, str] = {}
    by_letters: dict[str, str] = {}
    for level in levels:
        plain = caseless(_plain_form(level))
        same_form = by_form.setdefault(plain, level)
        same_letters = by_letters.setdefault(_unpunctuated(plain, signed), level)
        if caseless(same_form) != caseless(level):
            found[level] = same_form, "in full-width or other variant characters"
        elif caseless(same_letters) != caseless(level) and MIN_COUNT_RATIO * counts[level] <= counts[same_letters]:
            found[level] = same_letters, "with other punctuation"
    return found | _typos({level: counts[level] for level in levels if level not in found})


def _plain_form(level: str) -> str:
    return "".join(
        unicodedata.normalize("NFKC", char) if unicodedata.decomposition(char).startswith(_LOOKALIKES) else char
        for char in level
    )


def _unpunctuated(level: str, signed: bool) -> str:
    """Marks mean something in a number (1.5, -1), in a short code (A-, B'), and where other levels have a plus."""
    if not any(map(str.isalnum, level)):
        return level
    marks = r"\s.,;:_。、"
    if sum(map(str.isalpha, level)) >= 4:
        marks += r"!?*'\"`´‘’“”()\[\]/\\"
        level = re.sub(r"(?<=[^\W\d])[-–—](?=[^\W\d])" if signed else r"(?<!\d)[-–—](?!\d)", "", level)
    return re.sub(rf"[{marks}]+(?![{marks}\d])|(?<=[^\W\d_])[\s_]+(?=\d)", "", level)


def _typos(counts: dict[str, int]) -> dict[str, tuple[str, str]]:
    if len(counts) > MAX_TYPO_LEVELS:
        return {}
    words = {level: _words(level) for level in counts}
    near = defaultdict(list)
    for common, rare in combinations(counts, 2):
        if _differ_by_one_typo(words[common], words[rare]):
            if counts[rare] > MAX_TYPO_ROWS and MIN_COUNT_RATIO * counts[rare] > counts[common]:
                return {}  # real levels differ by a letter, so these are codes
            if counts[rare] <= MAX_TYPO_ROWS and MIN_COUNT_RATIO * counts[rare] <= counts[common]:
                near[rare].append(common)
    # Where most levels are rare anyway, being rare says nothing.
    others = [count for level, count in counts.items() if level not in near]
    if 2 * sum(count <= MAX_TYPO_ROWS for count in others) > len(others):
        return {}
    return {rare: (meant[0], "perhaps a typo") for rare, meant in near.items()}


def _words(level: str) -> list[str]:
    """A capital after a small letter starts a word, as in siteA."""
    return _WORD.findall(caseless(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", level)))


def _differ_by_one_typo(meant: list[str], typed: list[str]) -> bool:
    """Whether one word has a letter dropped, added, changed or swapped. Short words, as in "Type II", are codes."""
    differing = [pair for pair in zip(meant, typed, strict=False) if pair[0] != pair[1]]
    if len(meant) != len(typed) or len(differing) != 1:
        return False
    ((right, wrong),) = differing
    if len(right) < 4 or not (right + wrong).isalpha():
        return False
    at = len(os.path.commonprefix([right, wrong]))
    swapped = right[:at] + right[at : at + 2][::-1] + right[at + 2 :] == wrong
    doubled = right[:at] + right[at - 1 : at] + right[at:] == wrong
    if swapped or doubled or len(right) == 4:
        return swapped or doubled
    dropped = right[at + 1 :] == wrong[at:]
    # Another first letter mostly makes another word: Gambia and Zambia, typical and atypical.
    return at > 0 and (dropped or wrong[at + 1 :] in (right[at:], right[at + 1 :]))
