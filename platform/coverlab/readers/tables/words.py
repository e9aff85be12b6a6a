"""The words and shapes that tables use, in English, Spanish and Portuguese. Patterns are for folded text."""

import re
import unicodedata

_MONTHS = (
    "january enero janeiro",
    "february febrero fevereiro",
    "march marzo marco",
    "april abril",
    "may mayo maio",
    "june junio junho",
    "july julio julho",
    "august agosto",
    "september septiembre setiembre setembro",
    "october octubre outubro",
    "november noviembre novembro",
    "december diciembre dezembro",
)
MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, start=1)
    for name in names.split()
    for length in (3, 4, 20)
}
# Tuesday's "mar" is March.
WEEKDAY = (
    r"(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|lun(?:es)?|martes|mi[eé](?:rcoles)?"
    r"|jue(?:ves)?|vie(?:rnes)?|s[aá]b(?:ado)?|dom(?:ingo)?|(?:segunda|ter[cç]a|quarta|quinta|sexta)(?:-feira)?)"
)
CLOCK = r"\d{1,2}(?:[:h]\d\d|\.\d\d\.\d\d|h)(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]\.? ?m\.?)?(?: ?(?:z|utc|gmt))?"
CLOCK += r"(?: ?[-+]\d\d(?::?\d\d)?)?"

_MONTH = f"(?:{'|'.join(MONTHS)}|março)"
_GAP = r"(?:[-/.,'’_ ]*| del? | of )"
_DAY = r"\d{1,4}(?:st|nd|rd|th|º|°)?"
_QUARTER = r"(?:[qt][1-4]|[1-4]º? ?(?:[qt]|trim(?:estre|\.)?))"
_DATES = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}",
    r"\d{4}(?:[-/_:]|[- ]?[mw])\d{1,3}|\d{1,2}[-/]\d{2,4}|\d{8}",
    rf"(?:{_DAY}{_GAP})?{_MONTH}{_GAP}{_DAY}(?:{_GAP}\d{{2,4}})?|\d{{2,4}}{_GAP}{_MONTH}\.?",
    rf"\d{{2,4}}[-/: ]?{_QUARTER}|{_QUARTER}{_GAP}\d{{2,4}}",
)
MARK = r"(?: ?(?:[*#†‡!?]+|\(?[eprs]\)?|\[[a-z]\]))"
DATE = rf"(?:{WEEKDAY}[., ]+)?(?:{'|'.join(_DATES)})(?:[t ,_]+{CLOCK}|t\d{{2,6}}z?)?{MARK}?"

SIGN, CURRENCY = "[-+−–]", r"(?:(?:r|us)?\$|[€£]) ?"
_DIGITS = r"(?:\d{1,3}(?:[., '’]\d{2,3})*[., '’]\d{3}(?:[.,]\d*)?|\d+(?:[.,]\d*)?|[.,]\d+)"
NUMBER = rf"{SIGN}?(?:{CURRENCY})?{SIGN}?{_DIGITS}(?:e[-+]?\d+)?(?: ?[%€])?{MARK}?"
MISSING = (
    r"[-–—_.*?/:#…]+|nan|nat|<na>|n[./]? ?[ad]\.?|s[./]? ?[di]\.?|null|nulo|none|\\n|missing|no ?data|sin datos?"
    r"|sem dados?|#n/[ad]|#div/0!|#(?:value|ref|num)!"
)

_ROLES = {
    "date": "date fecha data datetime timestamp time tiempo tempo periodo period ds t datum",
    "year": "year years yr yyyy yy ano anio agno",
    "quarter": "quarter qtr trimestre trim",
    "month": "month mon mo mm mn mes",
    "week": "week wk semana",
    "day": "day dd dy dia",
    "yearday": "doy jday yday dayofyear",
    "hour": "hour hr hh hora",
    "minute": "minute min mi minuto",
}
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words.split()}


def fold(text: str) -> str:
    """Without case, accents or extra spaces."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))
    return " ".join(plain.split())


def role(name: str) -> str | None:
    """The part of a time that a column's name stands for, if any."""
    bare = re.sub(r"[(\[].*|[\W_]|utc", "", fold(name))
    return _ROLE_OF.get(bare) or (
        "date" if re.fullmatch("dec(imal)?(date|year)|fecha.*|date(and|of).*", bare) else None
    )
