"""What a value label says: that there is no answer, or that the value is a real top code."""

import re
import unicodedata
from collections.abc import Collection

from heapbayes.validate.codebook import Code, as_code

# Labels are matched in lower case, without accents or apostrophes. A phrase counts anywhere.
_PHRASES = (
    # English
    r"(do|does|did|would) ?no?t (know|remember|recall|apply|answer|respond|say|want to \w+)",
    r"(cant|(can|could) ?no?t) (say|tell|remember|recall|choose|be (determined|ascertained))",
    r"(prefers?|preferred|rather|chose) not|hard to say|unable to (say|answer)",
    r"no (answer|response|reply|opinion|information|data|idea)|(item )?non ?response",
    r"not (applicable|ascertained|ascertainable|answered|asked|available|stated|reported|known"
    r"|sure|recorded|specified|given|provided|determined|collected|measured|interviewed"
    r"|codable|in (the )?universe|in (this )?wave)",
    r"(legitimate|legit|valid|logical|appropriate) skip|out of (universe|range)",
    r"(system|user|item) missing|missing (values?|data|information|in error|by design)",
    r"(refus(ed|al|es?)|declined?) to|flagged cases?|interview break ?off",
    # French
    r"ne (sai[st]|se prononce|se souvient|veut|souhaite|sapplique) pas|refus de repondre",
    r"(sans|pas de|non) reponse|sans objet|non (concerne|declare|renseigne|applicable|precise)e?",
    # Spanish and Portuguese
    r"no (lo )?(sabe|se$|contesta|responde|respondio|recuerda|aplica|aplicable|procede|corresponde"
    r"|consta|especificad[oa]|informa|declarad[oa])|sin (respuesta|datos?|informacion)|se nego",
    r"nao (sabe|sei|respond(e|eu)|lembra|se aplica|aplicavel|informad[oa]|declarad[oa])",
    r"sem (resposta|informacao|declaracao)",
    # German and Dutch
    r"weiss (es |ich )?nicht|keine (angaben?|antwort)|trifft nicht zu|\w*verweiger\w+",
    r"nicht (zutreffend|erhoben|gefragt|bekannt|valide)",
    r"weet (het |ik )?niet|geen (antwoord|opgave)|niet van toepassing|wil (het )?niet zeggen",
    # Italian and Romanian
    r"non (so|sa|risponde|ricorda|applicabile|pertinente|indicato)|nessuna risposta",
    r"nu (stiu|stie|raspund|raspunde)",
    # The Nordic languages and Finnish
    r"ve[td] (ikke|ej|inte)|ikke (oppgitt|oplyst|relevant)|ej svar|vill inte svara",
    r"e[in] (osaa sanoa|tieda|vastausta)",
    # Central and eastern Europe, Greek and Turkish
    r"nie (wiem|dotyczy|pamietam)|trudno powiedziec|brak (danych|odpowiedzi)|odmowa",
    r"nevim?|neviem|bez odpovedi|ne (znam?|vem)|bez odgovora|nem (tudja|tudom|valaszolt?)",
    r"не (знаю|знает|знае|помню|применимо)|затрудн\w+|отказ\w*|нет (ответа|данных)",
    r"важко сказати|відмова|δεν (ξερω|γνωριζω|απαντω)",
    r"bilmiyor(um)?|cevap yok|fikri yok",
    # Indonesian and Malay, Swahili, Tagalog and Vietnamese
    r"tidak (tahu|menjawab|berlaku)|sijui|hajui|hakuna jibu|hindi alam|khong (biet|tra loi)",
    # Arabic, Persian and Hebrew
    r"لا (اعرف|يعرف|تعرف|اعلم|ينطبق)|رفض|نمی ?دانم|לא יודעת?",
)
# These count only as a whole part of a label, since "no teeth missing" is an answer.
_WORDS = (
    r"refus(ed|al|e|es)?|declined|missing|unknown|unsure|unspecified|undetermined|unreported",
    r"inapplicable|inap|inconsistent|implausible|invalid|illegible|blank|skip(ped)?|omitted",
    r"suppressed|dk|dnk|rf|ref|na|nap|niu|iap|nr|dkna|dkrf|sysmis",
    r"nsp|nspp|manquante?s?|inconnue?|ns|nc|rechaz[oa]|rehusa|desconocid[oa]|ignorad[oa]|perdidos?",
    r"recus(a|ou|ado)|ka|wn|tnz|unbekannt|fehlend(er wert)?|onbekend|geweigerd|weigering|nvt",
    r"rifiut[oa]|mancante|nekte[rt]|vagrar|uoplyst|ubesvart|eos|menolak|(ali|ame)kataa|cevapsız",
)
# Scripts in which a word's end is not marked by a space, or not by a letter.
_FRAGMENTS = (
    "不知道|不清楚|拒绝|拒絕|拒答|不适用|不適用|缺失|无回答|わからない|分からない|無回答|非該当|不明",
    "모름|모르겠|무응답|응답 ?거[부절]|비해당|ไม่ทราบ|ไม่ตอบ|पता नहीं|नहीं जानत|मालूम नहीं|জানি না",
)
# A phrase that is a point on a scale if another label is its opposite.
_OPPOSITES = {
    r"not apply|doesnt apply": r"applies",
    r"trifft nicht zu": r"trifft (?!.*nicht).*zu",
    r"not sure|unsure": r"(very|quite|fairly|completely|somewhat) sure",
    r"no response": r"(partial|complete|full|normal|good) response",
}


def _plain(text: str) -> str:
    """Put text in lower case, without accents or apostrophes."""
    letters = unicodedata.normalize("NFKD", text.casefold().replace("´", ""))
    return re.sub("[\u0300-\u036f\u0653-\u0655'’‘`]", "", letters)


_PHRASE = re.compile(_plain(rf"\b(?:{'|'.join(_PHRASES)})\b|{'|'.join(_FRAGMENTS)}"))
_SUBJECT = r"(respondent|r|age|year|date|number|value|answer|amount|question|reponse|valeur|valor)"
_WORD = re.compile(rf"(?:{_SUBJECT} )?(?:{'|'.join(_WORDS)})(?: answer| response)?")
_INITIALS = re.compile(r"\b([dknr])[./] ?([akcrs])\b\.?")  # N/A, D.K., k.A.
_BETWEEN_PARTS = re.compile(r"[/,;:()\[\]{}<>*|&+.=–—]|(?<!non)-|\b(?:or|and|ou|o|oder)\b")
_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_THOUSANDS_COMMA = re.compile(r"(?<=\d),(?=\d{3})")
_LEADING_CODE = re.compile(r"^\W*\d+")  # as in "-9 Refused"
_PUNCTUATED_CODE = re.compile(r"^\W*\d+ ?[.:=)\]-]\s*(?=\D)")  # as in "88. None", not "3 days"
_OPEN_END = re.compile(
    r"[+≥]|>=|\b(or|and|ou|et|o|y|e|oder|und|of|en) (more|over|older|above|higher|greater|longer|up"
    r"|plus|mais|mas|piu|mehr|alter|meer|ouder)\b|\bplus\b|at least|top.?cod|и (более|старше)|以上"
)
_ZERO = re.compile(r"(none|never|no|not|nothing|zero|kein\w*|nie|aucune?|jamais|ningun\w*|nunca)\b")


def means_no_answer(label: str) -> bool:
    """Whether a label is one such as "Don't know", "Refused" or "Not applicable"."""
    text = _INITIALS.sub(r"\1\2", _plain(label))
    if "at all" in text:  # the end of a scale, as in "Does not apply at all"
        return False
    singly_spaced = re.sub(r"[\s_-]+", " ", text)
    if _PHRASE.search(singly_spaced):
        return True
    without_code = _LEADING_CODE.sub("", text)
    for part in _BETWEEN_PARTS.split(without_code):
        words = part.replace("_", " ").split()
        if _WORD.fullmatch(" ".join(words)):
            return True
    return False


def has_opposite(label: str, labels: Collection[str]) -> bool:
    """Whether a label such as "Does not apply" has one such as "Applies fully" beside it."""
    for denial, affirmation in _OPPOSITES.items():
        if not re.search(denial, _plain(label)):
            continue
        if any(re.search(affirmation, _plain(other)) for other in labels):
            return True
    return False


def means_zero(label: str) -> bool:
    """Whether a label opens as "None" and "Never smoked" do."""
    return _ZERO.match(_plain(label).strip()) is not None


def open_end(label: str) -> Code | None:
    """Give the 85 of "85+" or of "85 years and over"; None for any other kind of label."""
    numbers = set(_NUMBER.findall(_THOUSANDS_COMMA.sub("", label)))
    if len(numbers) != 1 or not _OPEN_END.search(_plain(label)):
        return None
    return as_code(numbers.pop())


def states_its_number(code: Code, label: str) -> bool:
    """Whether a label repeats its value, as "99 or more" and "3 days" do, but not "88. None"."""
    if open_end(label) == code:
        return True
    without_code = _PUNCTUATED_CODE.sub("", label)
    return any(as_code(number) == code for number in _NUMBER.findall(without_code))
