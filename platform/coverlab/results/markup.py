"""Users' text, escaped so that it stays text in LaTeX and in Markdown."""

import re
import unicodedata

_LATEX = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    # After the end of a row, LaTeX would take these for options of it.
    **{c: f"{{{c}}}" for c in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
}
_SAFE_IN_LATEX = "ßæÆøØœŒłŁ°µ±²³º¿¡–—’"
_ACCENTS = "\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327"


def latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(c) or _letter(c) for c in text))


def _letter(c: str) -> str:
    base, *marks = list(unicodedata.normalize("NFD", c))
    if c.isascii() or c in _SAFE_IN_LATEX or (c < "\u0180" and base.isascii() and set(marks) <= set(_ACCENTS)):
        return c
    if greek := re.fullmatch("GREEK SMALL LETTER (?!OMICRON)([A-Z]+)", unicodedata.name(c, "")):
        return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
    # pdfLaTeX would stop at it. The Unicode engines print it, given a font.
    return rf"\ifdefined\Umathchar {c}\else{{[U+{ord(c):04X}]}}\fi{{}}"


def markdown(text: str) -> str:
    """Entities serve where a backslash would open mathematics in some viewers."""
    text = re.sub(r"[&<>$]|(?<=\])[(\[]", lambda found: f"&#{ord(found[0])};", text)
    return re.sub(r"[\\`*|~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)
