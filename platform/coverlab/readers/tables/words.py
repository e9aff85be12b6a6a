"""The shapes of what tables hold, in any language. Patterns are matched without regard to case."""

import re
import unicodedata

from coverlab.readers import years

ZONE = r"(?:z|utc|gmt|[cew]et|[a-z]{1,3}[sd]t)"
CLOCK = r"\d{1,2}(?:[:h]\d\d|\.\d\d\.\d\d|h| ?[ap]m)(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]\.? ?m\.?)?"
CLOCK += rf"(?: ?{ZONE})?(?: ?[-+] ?\d\d(?::?\d\d)?)?"
MARK = r"(?: ?(?:[*#†‡!?]+|\(?[eprs]\)?|\[[a-z]\]))"
# Eurostat's flags are small letters in alphabetical order. A "bn" or a "B" is a billion, and no flag.
VALUE_MARK = rf"(?:{MARK}|(?-i: (?:b?c?d?e?f?i?p?r?s?u?z?|n)))"
# Tree rings and chronicles begin before the likely years, so a column may prove to hold such years all the same.
POSSIBLE_YEAR = rf"(?:1\d\d\d|{years.PATTERN})"
# Dates without words. Those with words are known by `dates.is_date`.
DATE = r"(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}[-/_:]\d{1,3}|\d{1,2}[-/]\d{2,4}|\d{8})"
DATE += rf"(?:[t ,_]+{CLOCK}|t\d{{2,6}}z?)?{MARK}?"

SIGN, CURRENCY = "(?:[-+−–] ?)", r"(?:(?:r|us)?\$|[€£¥₹]) ?"
_DIGITS = r"(?:\d{1,3}(?:[., '’]\d{2,3})*[., '’]\d{3}(?:[.,]\d*)?|\d+(?:[.,]\d*)?|[.,]\d+)"
_AMOUNT = rf"(?:{CURRENCY})?{_DIGITS}(?: ?[%€])?"
NEGATIVE = rf"(?:(?:{CURRENCY})?\( ?{_AMOUNT} ?\)%?|{_AMOUNT} ?[-−–]|[▲△] ?{_AMOUNT})"
CENSORED = rf"[<>≤≥]=? ?{_DIGITS}%?"
NUMBER = rf"(?:{SIGN}?(?:{CURRENCY})?{SIGN}?{_DIGITS}(?:e[-+]?\d+)?(?: ?[%€])?|{NEGATIVE}|{CENSORED}){VALUE_MARK}?"
MISSING = (
    r"[-–—_.*?/:#…]+|: @?[a-z]{1,3}|nan|nat|<na>|n[./]? ?[ad]\.?|s[./]? ?[di]\.?|null|nulo|none|\\n|missing|no ?data"
    r"|\[[cxz]\]|sin datos?|sem dados?|#n/[ad]|#div/0!|#(?:value|ref|num)!"
)
SUMMARY = (
    r"(?:(?:grand |sub-?)?total\w*|totaal|sum|suma|soma|summe|gesamt\w*|insgesamt|mean|average|avg|promedio|m[eé]dia"
    r"|moyenne|mittel\w*|annual|anual|min(?:imum)?|max(?:imum)?"
    r"|итого|всего|合[计計]|[总總総][计計]|平均|합계)(?:[ .:(].*)?"
)

# Digits of other scripts, full-width signs, and the marks that steer right-to-left text.
FOREIGN = r"[^\P{Nd}0-9]|[\x{ff01}-\x{ff5e}\x{3000}\x{2010}\x{2011}\x{66b}\x{66c}\x{200e}\x{200f}\x{61c}]"
_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x3000: 32, 0x66B: 46, 0x66C: 44}
_ASCII |= dict.fromkeys((0x2010, 0x2011), 45)
_INVISIBLE = dict.fromkeys((0x200E, 0x200F, 0x61C))


def western(text: str) -> str:
    """With ASCII digits and signs in place of those that `FOREIGN` matches."""
    return re.sub(r"[^\D0-9]", lambda digit: str(int(digit.group())), text.translate(_ASCII).translate(_INVISIBLE))


def fold(text: str) -> str:
    """Without case, accents or extra spaces."""
    if not text.isascii():
        text = "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))
    return " ".join(text.lower().replace("\u0131", "i").split())
