"""A table of estimates that prints as pandas prints it, under a few lines of its own."""

import html
from collections.abc import Sequence

import pandas as pd

from heapbayes.report.estimates import Estimates, source_of, with_draws
from heapbayes.report.tables import printable


class Captioned(Estimates):
    """A DataFrame under a caption.

    Unlike a `Table`, it may have millions of rows, of which pandas shows the first and last.
    """

    _metadata = ["facts"]  # noqa: RUF012
    facts: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return "\n".join([*map(printable, self.facts), "", repr(pd.DataFrame(self))])

    def _repr_html_(self) -> str | None:
        body = super()._repr_html_()
        if body is None:
            return None
        caption = "<br>".join(html.escape(printable(fact)) for fact in self.facts)
        return f'<p class="tex2jax_ignore mathjax_ignore">{caption}</p>{body}'


def captioned(frame: pd.DataFrame, facts: Sequence[str]) -> pd.DataFrame:
    """The frame, with any draws that it has, under these lines."""
    if not facts:
        return frame
    table = Captioned(frame)
    table.facts = tuple(facts)
    return with_draws(table, source_of(frame))
