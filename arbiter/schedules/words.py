"""Normalising the words of a schedule's phrase: names, numbers and variant spellings."""

import re


class Refused(Exception):
    """A phrase cannot be made into a schedule. The message is worded to follow "schedule: "."""


#: The weekdays' names in cron's order, so that a day's index is its cron number.
WEEKDAYS = ("sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday")
MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
WEEKDAY = "|".join(WEEKDAYS)
MONTH = "|".join(MONTHS)
#: A pattern for a day of the month, such as "3" or "3rd". Its group is the number.
DAY_NUMBER = "([0-9]{1,2})(?:st|nd|rd|th)?"

_FULL_NAMES = {name[:3]: name for name in WEEKDAYS + MONTHS} | {
    "tues": "tuesday",
    "weds": "wednesday",
    "thur": "thursday",
    "thurs": "thursday",
    "sept": "september",
}
_SYNONYMS = {"each": "every", "everyday": "every day", "midday": "noon", "tmrw": "tomorrow"}
_SMALL = (
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen "
    "fifteen sixteen seventeen eighteen nineteen"
)
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety"
_NTH = (
    "first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth thirteenth "
    "fourteenth fifteenth sixteenth seventeenth eighteenth nineteenth twentieth"
)
_NUMBERS = {word: n for n, word in enumerate(_SMALL.split())}
_NUMBERS |= {word: 10 * n for n, word in enumerate(_TENS.split(), 2)}
_ORDINALS = {word: n for n, word in enumerate(_NTH.split(), 1)} | {"thirtieth": 30}
_NUMBER = rf"\b(?:({'|'.join(_TENS.split())})[ -](?={'|'.join(_SMALL.split()[1:10])}))?"
_NUMBER += rf"({'|'.join(_NUMBERS)})\b"
_ORDINAL = rf"\b(?:(20|30)[ -])?({'|'.join(_ORDINALS)})\b"

#: The rewrites that `tidy` applies, in order. None drops a sign or a decimal point, which would
#: change a number.
_SPELLINGS = (
    (r"(?<=[0-9]) ?([ap])\.? ?m\b", r"\1m"),
    (r" ?\bo ?['\u2019]? ?clock\b", " oclock"),
    (r"[\u2010-\u2015]", "-"),
    (r"&", " and "),
    (r"@", " at "),
    (r"[,;!?()\"\u201c\u201d]|[.:](?![0-9])|(?<=[a-z.])\.|(?<=[a-z]):", " "),
    (r"(?<![0-9])\.(?=[0-9])", "0."),
    (r" +", " "),
    (r"\bweek[ -](?=days?\b|ends?\b)", "week"),
    (r"\b(?:business|working|work) ?day", "weekday"),
    (r"\bonce (?:an?|per|every) ", "every "),
    (r"\bhalf[ -]hourly\b", "every 30 minutes"),
    (r"\bfortnightly\b", "every 2 weeks"),
)


def tidy(text: str) -> str:
    """Normalise a lower-case phrase: names in full, numbers as digits, no stray punctuation."""
    text = re.sub("[a-z]+", lambda word: _SYNONYMS.get(word[0], word[0]), text)
    text = re.sub("[a-z]+", lambda word: _FULL_NAMES.get(word[0], word[0]), text)
    text = re.sub(_NUMBER, lambda said: str(_NUMBERS.get(said[1], 0) + _NUMBERS[said[2]]), text)
    return respell(text, _SPELLINGS).strip()


def respell(text: str, rules: tuple[tuple[str, str], ...]) -> str:
    """Apply each rule, a regular expression and its replacement, to `text` in turn."""
    for pattern, replacement in rules:
        text = re.sub(pattern, replacement, text)
    return text


def ordinals_as_digits(text: str) -> str:
    """Rewrite ordinals with digits, so that "third" becomes "3rd".

    This is not part of `tidy`, because "second" is an ordinal only where it is not a unit.
    """
    return re.sub(_ORDINAL, lambda said: nth(int(said[1] or 0) + _ORDINALS[said[2]]), text)


def without(text: str, fillers: str) -> str:
    """Remove from `text` each of the space-separated words in `fillers`."""
    return " ".join(word for word in text.split() if word not in fillers.split())


def nth(number: int) -> str:
    """Format a number as an ordinal, such as "2nd"."""
    endings = {} if 11 <= number <= 13 else {1: "st", 2: "nd", 3: "rd"}
    return f"{number}{endings.get(number % 10, 'th')}"


def listed(items: list[str]) -> str:
    """Join items as an English list: "a, b and c"."""
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"
