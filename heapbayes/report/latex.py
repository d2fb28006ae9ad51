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
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327\u0331",
        "`'^~=u.\"rHvdcb",
        strict=True,
    )
)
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


def _command(letter: str) -> tuple[str, list[str]]:
    """pylatexenc's LaTeX for a letter, and the names of the commands in it."""
    from pylatexenc.latexencode import get_builtin_uni2latex_dict

    text = get_builtin_uni2latex_dict().get(ord(letter), "")
    return text, re.findall(r"\\([A-Za-z]+)", text)


@cache
def _known(letter: str) -> str | None:
    if letter.isascii():
        return _SPECIAL.get(letter, letter)
    text, names = _command(letter)
    if text and all(_BUILT_IN.fullmatch(name) or _T1.fullmatch(name) for name in names):
        if any(map(_T1.fullmatch, names)):
            return rf"{{\fontencoding{{T1}}\selectfont{text}}}"
        # A few of pylatexenc's entries leave the mathematics mode to the caller.
        bare = "ensuremath" not in names and any(map(_MATHEMATICS.fullmatch, names))
        return rf"\ensuremath{{{text}}}" if bare else f"{{{text}}}"
    parts = unicodedata.normalize("NFKD", letter)
    base, marks = parts[0], parts[1:]
    if parts == letter or (built := _known(base)) is None:
        return None
    for mark in marks:
        if mark in _ACCENTS and base.isascii() and base.isalpha():
            built = rf"\{_ACCENTS[mark]}{{{built}}}"
        elif unicodedata.combining(mark) or (following := _known(mark)) is None:
            return None
        else:
            built += following
    return built


def _code(letter: str) -> str:
    return f"{{[}}U+{ord(letter):04X}{{]}}"


def _cyrillic(word: str) -> str:
    """In its own letters where the document has loaded them, and otherwise in Latin ones."""
    from anyascii import anyascii

    latin = "".join(_SPECIAL.get(c, c) for c in anyascii(word)) or "".join(map(_code, word))
    if not re.fullmatch("[А-яЁёЄєІіЇїЎўҐґЂђЈјЉљЊњЋћЏџЅѕ]+", word):
        return latin
    own = "".join(f"{{{_command(letter)[0]}}}" for letter in word)
    return rf"{{\ifdefined\CYRZH\fontencoding{{T2A}}\selectfont{own}\else{{{latin}}}\fi}}"


def escape(text: str) -> str:
    """A letter that has no command shows as its code, such as [U+4E2D]."""
    runs = _CYRILLIC.split(unicodedata.normalize("NFC", text))
    return "".join(
        _cyrillic(run) if i % 2 else "".join(_known(letter) or _code(letter) for letter in run)
        for i, run in enumerate(runs)
    )
