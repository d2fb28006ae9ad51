"""Everything about a run, written to one folder."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from heapbayes.errors import SpecificationError
from heapbayes.report.content import Picture
from heapbayes.report.files import require_writable, write_csv, write_text
from heapbayes.report.tables import Table
from heapbayes.results.base import Result, report_content
from heapbayes.results.compare import compare


def prepare(names: Iterable[str], folder: Path) -> None:
    """Make the folder, and refuse before the fitting what `export` could not write after it."""
    if folder.exists() and not folder.is_dir():
        raise SpecificationError(f"{str(folder)!r} is a file. Give the name of a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    require_writable(folder / "report.html")
    for name in names:
        for pattern in (f"{name}.nc", f"{name}_*.csv", f"{name}_*.tex"):
            for path in folder.glob(pattern):
                require_writable(path)


def export(
    results: Mapping[str, Result[object]], folder: Path, asked: Mapping[str, Table] | None = None
) -> None:
    """Write the saved fits, each table as CSV and LaTeX, and report.html.

    `asked` has the tables that answer the user's own questions of the first result, by topic. They
    open the report, and the first of them goes into its methods paragraph.
    """
    from heapbayes.report.outline import write_report

    # The fits come first: they took the longest, and the rest can be made again from them.
    for name, result in results.items():
        result.save(folder / f"{name}.nc")
    contents = {name: report_content(result) for name, result in results.items()}
    tables = {}
    if asked:
        name, result = next(iter(results.items()))
        leading, *others = asked.values()
        content = report_content(result, leading)
        contents[name] = replace(content, answers=[leading, *others, *content.answers[1:]])
        tables = {f"{name}_{topic}": table for topic, table in asked.items()}
    for name, content in contents.items():
        for topic, table in content.tables.items():
            tables[f"{name}_{topic}"] = table
    comparison: list[Table | Picture] = []
    if len(results) > 1:
        side_by_side = compare(*results.values())
        tables["comparison"] = side_by_side
        picture = Picture("The estimates side by side, with 95% intervals.", side_by_side.plot)
        comparison = [picture, side_by_side]

    for name, table in tables.items():
        write_csv(folder / f"{name}.csv", table.as_csv())
        write_text(folder / f"{name}.tex", table.as_latex())
    write_report(folder / "report.html", list(contents.values()), comparison)
