"""The order of a report: the answer first, and the coefficients last."""

from collections.abc import Sequence

from heapbayes.report.content import Content, Picture
from heapbayes.report.files import PathLike
from heapbayes.report.page import Bullets, Heading, Part, Quotation, write_page
from heapbayes.report.references import cited_in
from heapbayes.report.tables import Table, titled

_PICTURES_OF_THE_FIT = ("residuals", "check")
_PICTURES_OF_THE_ANSWER = ("incidence", "who_rounds")
_VERDICT = "Fit: "
"""The start of an answer's fact that judges the fit, and so belongs in the fit's section."""


def write_report(
    path: PathLike, results: Sequence[Content], comparison: Sequence[Table | Picture] = ()
) -> None:
    """Write the page. Several results are of one model, and the first of them gives the answer."""
    first = results[0]
    fit: list[Part] = []
    methods: list[Part] = []
    details: list[Part] = list(comparison)
    for result in results:
        if len(results) > 1:
            heading = Heading(_capitalised(result.heading))
            fit.append(heading)
            methods.append(heading)
            details.append(heading)
        fit += _fit(result)
        methods += [Quotation(result.methods), Bullets(cited_in(result.methods))]
        details += _details(result, gives_the_answer=result is first)

    sections: dict[str, Sequence[Part]] = {
        "The answer": _answers(first),
        "The picture": [first.pictures[kind] for kind in _leading_pictures(first)],
        "The fit": fit,
        "Caveats": [_caveats(results)],
        "Methods, to paste": methods,
        "Coefficients and details": details,
    }
    write_page(path, first.title, sections)


def _answers(result: Content) -> list[Table]:
    """The result's answers, or its estimates if it has none."""
    if not result.answers:
        return [_without_notes(result.tables["estimates"], facts=())]
    tables = []
    for table in result.answers:
        facts = [fact for fact in table.facts if fact and not fact.startswith(_VERDICT)]
        tables.append(_without_notes(table, facts))
    return tables


def _leading_pictures(result: Content) -> list[str]:
    """The kinds of picture that show the answer."""
    default = next(iter(result.pictures))
    others = [kind for kind in _PICTURES_OF_THE_ANSWER if kind in result.pictures]
    return [default, *others]


def _fit(result: Content) -> list[Part]:
    """The verdicts on the fit, the facts that they do not repeat, and the fit's pictures."""
    verdicts = []
    for table in result.answers:
        verdicts += [fact for fact in table.facts if fact.startswith(_VERDICT)]
    lines = [_capitalised(verdict.removeprefix(_VERDICT)) for verdict in verdicts]
    for fact in result.tables["estimates"].facts:
        if not any(fact in verdict for verdict in verdicts):
            lines.append(fact)
    pictures = [result.pictures[kind] for kind in _PICTURES_OF_THE_FIT if kind in result.pictures]
    return [Bullets(lines), *pictures]


def _caveats(results: Sequence[Content]) -> Bullets:
    """Each note of the answer and of every result's estimates, once."""
    notes: list[str] = []
    for table in results[0].answers:
        notes += table.notes
    for result in results:
        notes += result.tables["estimates"].notes
    if not notes:
        return Bullets(["No check raised a warning."])
    return Bullets(list(dict.fromkeys(notes)))


def _details(result: Content, gives_the_answer: bool) -> list[Part]:
    """The estimates, with the pictures and tables that no earlier section shows."""
    shown = set(_PICTURES_OF_THE_FIT)
    if gives_the_answer:
        shown.update(_leading_pictures(result))
    pictures = [picture for kind, picture in result.pictures.items() if kind not in shown]
    estimates = _without_notes(result.tables["estimates"], facts=())
    others = [table for name, table in result.tables.items() if name not in ("estimates", "answer")]
    return [*pictures, estimates, *others]


def _without_notes(table: Table, facts: Sequence[str]) -> Table:
    """The table with only these facts. Its notes have a section of their own."""
    return titled(table, table.title, facts, decimals=table.decimals)


def _capitalised(text: str) -> str:
    """With a capital first letter. `str.capitalize` would also lower the rest."""
    return text[0].upper() + text[1:]
