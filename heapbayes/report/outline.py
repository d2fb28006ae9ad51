"""The order of a report: the answer first, and the coefficients last."""

from collections.abc import Iterator, Sequence

from heapbayes.report.content import Content, Picture
from heapbayes.report.files import PathLike
from heapbayes.report.page import Bullets, Heading, Part, Quotation, write_page
from heapbayes.report.references import cited_in
from heapbayes.report.tables import Table, titled

_OF_THE_FIT = ("residuals", "check")
_OF_THE_ANSWER = ("incidence", "who_rounds")
_VERDICT = "Fit: "


def _bare(table: Table, facts: Sequence[str]) -> Table:
    """Without the notes, which have a section of their own."""
    return titled(table, table.title, facts, decimals=table.decimals)


def _leading(one: Content) -> list[str]:
    return [next(iter(one.pictures)), *(kind for kind in _OF_THE_ANSWER if kind in one.pictures)]


def _fit(one: Content) -> Iterator[Part]:
    said = [fact for table in one.answers for fact in table.facts if fact.startswith(_VERDICT)]
    verdicts = [fact.removeprefix(_VERDICT) for fact in said]
    rest = [fact for fact in one.tables["estimates"].facts if not any(fact in s for s in said)]
    yield Bullets([*(line[0].upper() + line[1:] for line in verdicts), *rest])
    yield from (one.pictures[kind] for kind in _OF_THE_FIT if kind in one.pictures)


def _details(one: Content, is_first: bool) -> Iterator[Part]:
    shown = {*_OF_THE_FIT, *_leading(one) * is_first}
    yield from (picture for kind, picture in one.pictures.items() if kind not in shown)
    yield _bare(one.tables["estimates"], ())
    yield from (table for name, table in one.tables.items() if name not in ("estimates", "answer"))


def write_report(
    path: PathLike, results: Sequence[Content], comparison: Sequence[Table | Picture] = ()
) -> None:
    """Several results are of one model, and the first of them gives the answer."""
    first, several = results[0], len(results) > 1

    def each(parts: Sequence[Sequence[Part]]) -> list[Part]:
        headings = (
            [Heading(one.heading[0].upper() + one.heading[1:])] * several for one in results
        )
        return [part for named, own in zip(headings, parts, strict=True) for part in (*named, *own)]

    tables = [*first.answers, *(one.tables["estimates"] for one in results)]
    caveats = list(dict.fromkeys(note for table in tables for note in table.notes))
    answers: list[Part] = [
        _bare(table, [fact for fact in table.facts if fact and not fact.startswith(_VERDICT)])
        for table in first.answers
    ]
    methods: list[list[Part]] = [
        [Quotation(one.methods), Bullets(cited_in(one.methods))] for one in results
    ]
    sections: dict[str, Sequence[Part]] = {
        "The answer": answers or [_bare(first.tables["estimates"], ())],
        "The picture": [first.pictures[kind] for kind in _leading(first)],
        "The fit": each([list(_fit(one)) for one in results]),
        "Caveats": [Bullets(caveats or ["No check raised a warning."])],
        "Methods, to paste": each(methods),
        "Coefficients and details": [
            *comparison,
            *each([list(_details(one, one is first)) for one in results]),
        ],
    }
    write_page(path, first.title, sections)
