"""The words that spreadsheets hold among their numbers: totals, units, missing values, and values beyond a limit."""

import re

_TOTAL = (
    r"(?:sub|grand)?-?tota(?:l|ls|le|li|les|is|ux|al|lt)|sums?|summ[ae]|som|somm[ae]|suma|soma|(?:ins)?gesamt\w*|"
    r"zwischensumme|razem|ogółem|celkem|összesen|yhteensä|i alt|toplam|jumlah|итого|всего|сумма|разом|σύνολο|"
    r"合計|合计|総計|总计|總計|小計|小计|합계|총계|المجموع|कुल"
)
_STATISTIC = (
    r"all|overall|means?|averages?|avg|median|min|max|minimum|maximum|sd|std|stdev|standard deviation|"
    r"mittel(?:wert)?|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde?|medel(?:värde)?|gennemsnit|gjennomsnitt|"
    r"keskiarvo|średnia|průměr|átlag|ortalama|среднее|平均[値值]?|평균"
)
HAS_TOTAL = re.compile(rf"\b(?:{_TOTAL})\b", re.IGNORECASE)
IS_TOTAL = re.compile(rf"\W*(?:grand |gran |overall )?(?:{_TOTAL})(?: g[eé]n[eé]ral| geral)?\W*", re.IGNORECASE)
HAS_SUMMARY = re.compile(rf"\b(?:{_TOTAL}|{_STATISTIC})\b", re.IGNORECASE)

_LIMIT = (
    r"(?:[lu]?l\.?o\.?[dqr]|m?d\.?l|m?ql|p?ql|m?rl|ld|lq|nwg|bg|"
    r"(?:the )?(?:(?:detection|quantification|quantitation|reporting)(?: limit)?|limit(?: of \w+)?|range))"
)
_STATED = r"\.?(?:\s*\(?\s*[<>≤≥]?\s*\d*\.?\d+\s*\)?)?\s*"  # as in "ND (<0.5)"
LOW = re.compile(
    rf"\s*(?:(?:[<≤]=?|below|under|less than)\s*{_LIMIT}|below(?= \d)|less than(?= \d)|l?lo[dq]|n[./]?\s?d|n\.n|"
    rf"b\.?d\.?l|bld|blq|bql|bl?lo[dq]|no[tn][- ]?detect(?:ed|able|s)?|undetect(?:ed|able)|traces?){_STATED}",
    re.IGNORECASE,
)
HIGH = re.compile(rf"\s*(?:(?:[>≥]=?|above|over)\s*{_LIMIT}|uloq|alq|tntc){_STATED}", re.IGNORECASE)
MISSING = re.compile(
    r"\s*(?:#?n[./]?a\.?|#\w+[!?]?|#div/0!|null|none|nil|missing|unknown|not \w+|no data|[?.*]+|)\s*", re.IGNORECASE
)

_ONE_UNIT = (
    r"(?:[kcdmµμunpfMG]?(?:g|m|l|s|mol|eq|i?u|pa|hz|[jwvn]|wh|cal|bar|bq|gy)|%|‰|°\s?[cf]?|℃|deg\w*|k|pp[mbt]|mmhg|"
    r"h|hrs?|hours?|min|minutes?|sec|seconds?|d|days?|weeks?|months?|y|yrs?|years?|ha|t|lbs?|oz|ft|in|mi|mp[gh]|psi|"
    r"[br]pm|hp|db|ntu|cfu|usd|eur|gbp|[$€£]|percent|counts?|cells|units?)(?:\^?-?[123]|[⁻¹²³]+)?"
)
UNIT = re.compile(
    rf"\s*[(\[]?(?:(?:[\w^*×]+\s?/\s?\d*\s?)?{_ONE_UNIT}(?:\s?[/·* ]\s?\d*\s?{_ONE_UNIT}){{0,3}})[)\]]?\s*",
    re.IGNORECASE,
)
