"""Any text as LaTeX that pdflatex compiles with no package loaded."""

import re
import unicodedata
from functools import cache

_SPECIAL = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": "`",
    "\N{COMBINING ACUTE ACCENT}": "'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "^",
    "\N{COMBINING TILDE}": "~",
    "\N{COMBINING MACRON}": "=",
    "\N{COMBINING BREVE}": "u",
    "\N{COMBINING DOT ABOVE}": ".",
    "\N{COMBINING DIAERESIS}": '"',
    "\N{COMBINING RING ABOVE}": "r",
    "\N{COMBINING DOUBLE ACUTE ACCENT}": "H",
    "\N{COMBINING CARON}": "v",
    "\N{COMBINING DOT BELOW}": "d",
    "\N{COMBINING CEDILLA}": "c",
    "\N{COMBINING MACRON BELOW}": "b",
}
# Of pylatexenc's commands, those that need no package. The first need LaTeX's T1 fonts.
_T1 = re.compile(r"k|dh|DH|dj|DJ|ng|NG|th|TH|guil(lemot|singl)(left|right)|quote(dbl|singl)base")
_MATHEMATICS = re.compile(
    r"alpha|beta|[gG]amma|[dD]elta|zeta|eta|[tT]heta|iota|kappa|[lL]ambda|mu|nu|[xX]i|[pP]i|rho"
    r"|[sS]igma|tau|[uU]psilon|[pP]hi|chi|[pP]si|[oO]mega|(var)?epsilon|var(phi|pi|rho|sigma|theta)"
    r"|acute|ddot|[lgn]eq|ll|gg|approx|sim|simeq|equiv|cong|propto|pm|mp|times|cdots?|circ|bullet"
    r"|star|infty|partial|nabla|sum|prod|int|in|notin|ni|cap|cup|su[bp]set(eq)?|forall|exists"
    r"|wedge|vee|perp|parallel|mid|ell|([lL]eft|[rR]ight|[uU]p|[dD]own|[lL]eftright)arrow|[lr]angle"
)
_BUILT_IN = re.compile(
    rf"{_MATHEMATICS.pattern}|ensuremath|[Hcruv]|[ilLoO]|ae|AE|oe|OE|ij|IJ|ss|quad|enskip"
    r"|text(baht|brokenbar|bullet|celsius|cent|copyright|currency|dagger|daggerdbl|degree|div|dong"
    r"|ellipsis|e[mn]dash|euro|exclamdown|florin|lira|lnot|mu|naira|numero|ohm|one(half|quarter)"
    r"|threequarters|(one|two|three)superior|ord(feminine|masculine)|paragraph|periodcentered"
    r"|perthousand|peso|questiondown|quote(dbl)?(left|right)|registered|section|sterling|times"
    r"|trademark|won|yen|(left|right|up|down)arrow|fractionsolidus|asciiacute)"
)
_CYRILLIC = re.compile("([\u0400-\u04ff]+)")
_IN_T2A = re.compile("[А-яЁёЄєІіЇїЎўҐґЂђЈјЉљЊњЋћЏџЅѕ]+")
"""The Cyrillic words that LaTeX's T2A fonts can set."""


def escape(text: str) -> str:
    """The LaTeX for a text. A letter that has no command shows as its code, such as [U+4E2D]."""
    pieces = []
    for run in _CYRILLIC.split(unicodedata.normalize("NFC", text)):
        if _CYRILLIC.fullmatch(run):
            pieces.append(_cyrillic(run))
            continue
        for letter in run:
            latex = _letter(letter)
            pieces.append(_code(letter) if latex is None else latex)
    return "".join(pieces)


@cache
def _letter(letter: str) -> str | None:
    """The LaTeX for one letter, if there is any that needs no package."""
    if letter.isascii():
        return _SPECIAL.get(letter, letter)
    latex = _by_command(letter)
    return _by_decomposition(letter) if latex is None else latex


def _pylatexenc(letter: str) -> str:
    """pylatexenc's LaTeX for a letter, or empty text."""
    from pylatexenc.latexencode import get_builtin_uni2latex_dict

    return get_builtin_uni2latex_dict().get(ord(letter), "")


def _by_command(letter: str) -> str | None:
    """pylatexenc's LaTeX, unless one of its commands needs a package."""
    latex = _pylatexenc(letter)
    commands = re.findall(r"\\([A-Za-z]+)", latex)
    is_built_in = all(_BUILT_IN.fullmatch(name) or _T1.fullmatch(name) for name in commands)
    if not latex or not is_built_in:
        return None
    if any(_T1.fullmatch(name) for name in commands):
        return rf"{{\fontencoding{{T1}}\selectfont{latex}}}"
    # A few of pylatexenc's entries leave the mathematics mode to the caller.
    if "ensuremath" not in commands and any(_MATHEMATICS.fullmatch(name) for name in commands):
        return rf"\ensuremath{{{latex}}}"
    return f"{{{latex}}}"


def _by_decomposition(letter: str) -> str | None:
    """The LaTeX of a letter's parts: a base with its accents, or the letters of a ligature."""
    parts = unicodedata.normalize("NFKD", letter)
    if parts == letter:
        return None
    base = parts[0]
    latex = _letter(base)
    if latex is None:
        return None
    takes_accents = base.isascii() and base.isalpha()
    for part in parts[1:]:
        if takes_accents and part in _ACCENTS:
            latex = rf"\{_ACCENTS[part]}{{{latex}}}"
            continue
        following = None if unicodedata.combining(part) else _letter(part)
        if following is None:
            return None
        latex += following
    return latex


def _code(letter: str) -> str:
    return f"{{[}}U+{ord(letter):04X}{{]}}"


def _cyrillic(word: str) -> str:
    """A word in its own letters where the document has loaded them, and otherwise in Latin ones."""
    from anyascii import anyascii

    latin = "".join(_SPECIAL.get(letter, letter) for letter in anyascii(word))
    if not latin:
        latin = "".join(map(_code, word))
    if not _IN_T2A.fullmatch(word):
        return latin
    cyrillic = "".join(f"{{{_pylatexenc(letter)}}}" for letter in word)
    return rf"{{\ifdefined\CYRZH\fontencoding{{T2A}}\selectfont{cyrillic}\else{{{latin}}}\fi}}"
