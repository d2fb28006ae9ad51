"""One self-contained HTML page: no scripts, and figures held inside it."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup

from heapbayes.report.content import Picture
from heapbayes.report.files import PathLike, write_text
from heapbayes.report.tables import LAYOUT, Table, as_html, printable

_MANY_ROWS = 25
"""A table with more rows is folded, so that the reader can get past it."""


# page.html tells these three apart by the names of their fields.
@dataclass(frozen=True)
class Heading:
    heading: str


@dataclass(frozen=True)
class Quotation:
    quotation: str


@dataclass(frozen=True)
class Bullets:
    bullets: Sequence[str]


type Part = Table | Picture | Heading | Quotation | Bullets


def write_page(path: PathLike, title: str, sections: Mapping[str, Sequence[Part]]) -> None:
    """Write a page with these parts under each heading."""
    source = resources.files("heapbayes.report").joinpath("page.html").read_text("utf-8")
    content = []
    for heading, parts in sections.items():
        content.append((heading, [_template_fields(part) for part in parts]))
    page = jinja2.Template(source, autoescape=True).render(title=title, sections=content)
    write_text(path, printable(page, keep=LAYOUT))


def _template_fields(part: Part) -> dict[str, Any]:
    if isinstance(part, Table):
        fields: dict[str, Any] = {"table": Markup(as_html(part))}
        if len(part) > _MANY_ROWS:
            fields["folded"] = f"{part.title} ({len(part):,} rows)"
        return fields
    if isinstance(part, Picture):
        return {"image": _png_in_base64(part), "caption": part.caption}
    return asdict(part)


def _png_in_base64(picture: Picture) -> str:
    import matplotlib.pyplot as plt

    figure = picture.draw()
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    plt.close(figure)
    return base64.b64encode(image.getvalue()).decode()
