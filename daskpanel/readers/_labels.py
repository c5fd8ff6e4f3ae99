"""What a row's label says about it. The patterns suit both Python's `re` and Arrow."""

import re

_STATISTIC = (
    r"(?:grand |sub-? ?)?totals?|sum|count|(?:(?:simple|weighted|category|peer|group|sector) )*"
    r"(?:average|avg\.?|mean|median)|min(?:imum)?|max(?:imum)?|(?:std|st|standard)\.? ?dev(?:iation|\.)?"
    r"|gesamt|summe|mittelwert|durchschnitt|moyenne|totale|promedio"
)
_AGGREGATE = rf"(?:{_STATISTIC})(?: ?:| \([^)]*\))?"
# No fund, bank or firm has such a name.
_CERTAIN = (
    rf"(?:benchmark|peer group|category|{_STATISTIC})(?: [0-9]+)? ?:.*|number of (?:investments|funds|observations)\b.*"
    r"|summary statistics|(?:grand |sub-? ?)totals?\b.*|totals? (?:for|of|all)\b.*|(?:average|mean|median) of\b.*"
    r"|(?:[0-9]+(?:st|nd|rd|th) )(?:percentile|quartile)|peer group (?:average|mean|median)"
)
# One might: Total was an oil company.
_LIKELY = rf"{_AGGREGATE}|benchmarks?(?: [0-9]+)?|peer group|.* (?:sub-?)?total"
MAY_SAY_SOMETHING = (
    r"(?i)[a-z]{3}|as [oa]|:$|^[#*©%]"  # quicker than the patterns below, and true of all they match
)
SUMMARY = rf"(?i)^(?:{_CERTAIN}|{_LIKELY})$"
SECTION_TOTAL = r"(?i)^(?:total|average|mean|median) |(?: average| mean| median)$"
CAPTION = (
    r"(?i):$|^(?:as of|as at|(?:report|run|export|download) date"
    r"|(?:generated|downloaded|exported|retrieved|created|last updated)(?: on| at| by)?)$"
)
NOTE = r"(?i)^(?:(?:sources?|notes?|disclaimer)\b ?[:.(]|copyright\b|[#*©%])"
ABOUT_COLUMNS = (
    r"(?i)^(?:codes?|units?|transform(?:ation)?s?|tcodes?|factors|tickers?|symbols?|isin|cusip|currency|mnemonic"
    r"|(?:data ?)?type|description|frequency|scale|multiplier):?$"
)


def is_certain_summary(label: str) -> bool:
    return bool(re.fullmatch(f"(?i){_CERTAIN}", label))


def is_ticker(label: str) -> bool:
    """SUM, MAX and AVG are all listed firms."""
    return len(label) <= 3 and label.isupper()


def is_aggregate(label: str) -> bool:
    return bool(re.fullmatch(f"(?i){_AGGREGATE}", label)) and not is_ticker(label)


def names_a_statistic(text: str) -> bool:
    """For text where a date should be, which cannot be a fund's name."""
    return bool(
        re.search(
            rf"(?i)\b(?:{_STATISTIC}|all|ytd|annual|overall|n|obs|observations|sharpe|skewness|kurtosis)\b",
            text,
        )
    )
