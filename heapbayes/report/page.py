"""One self-contained HTML page: no scripts, and figures held inside it."""

import base64
import io
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup

from heapbayes.report.files import PathLike, write_text
from heapbayes.report.tables import Table, as_html


@dataclass(frozen=True)
class Illustration:
    caption: str
    draw: Callable[..., Any]


def _item(part: Table | Illustration) -> dict[str, Any]:
    if isinstance(part, Table):
        return {"table": Markup(as_html(part))}
    import matplotlib.pyplot as plt

    figure, image = part.draw(), io.BytesIO()
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    plt.close(figure)
    return {"image": base64.b64encode(image.getvalue()).decode(), "caption": part.caption}


def write_page(
    path: PathLike, title: str, sections: Iterable[tuple[str, Iterable[Table | Illustration]]]
) -> None:
    source = resources.files("heapbayes.report").joinpath("page.html").read_text("utf-8")
    content = [
        (heading[0].upper() + heading[1:], [*map(_item, parts)]) for heading, parts in sections
    ]
    write_text(path, jinja2.Template(source, autoescape=True).render(title=title, sections=content))
