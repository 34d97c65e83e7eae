"""The words of a phrase: names, numbers, and one spelling for what people spell in many ways."""

import re


class Refused(Exception):
    """Why a phrase gives no schedule, in words that follow "schedule: "."""


#: In cron's order, so a day's index is its number there.
WEEKDAYS = ("sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday")
MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
WEEKDAY = "|".join(WEEKDAYS)
MONTH = "|".join(MONTHS)
#: A day of the month. The group is its number.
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

#: Applied in order. No rule drops a sign or a decimal point, which would change a number.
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
    """Lower-case text with its names in full, its numbers as digits, and no stray punctuation."""
    text = re.sub("[a-z]+", lambda word: _SYNONYMS.get(word[0], word[0]), text)
    text = re.sub("[a-z]+", lambda word: _FULL_NAMES.get(word[0], word[0]), text)
    text = re.sub(_NUMBER, lambda said: str(_NUMBERS.get(said[1], 0) + _NUMBERS[said[2]]), text)
    return respell(text, _SPELLINGS).strip()


def respell(text: str, rules: tuple[tuple[str, str], ...]) -> str:
    for pattern, replacement in rules:
        text = re.sub(pattern, replacement, text)
    return text


def ordinals_as_digits(text: str) -> str:
    """Apart from `tidy`, because "second" is an ordinal only where it is not a unit."""
    return re.sub(_ORDINAL, lambda said: nth(int(said[1] or 0) + _ORDINALS[said[2]]), text)


def without(text: str, fillers: str) -> str:
    return " ".join(word for word in text.split() if word not in fillers.split())


def nth(number: int) -> str:
    endings = {} if 11 <= number <= 13 else {1: "st", 2: "nd", 3: "rd"}
    return f"{number}{endings.get(number % 10, 'th')}"


def listed(items: list[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"
