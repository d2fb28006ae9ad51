"""What users can ask of any fit or posterior."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Rows
from heapbayes.errors import DataError, SpecificationError
from heapbayes.formula.formula import require_safe_formulas
from heapbayes.report import parameter_plots
from heapbayes.report.content import Content, Picture
from heapbayes.report.files import PathLike
from heapbayes.report.references import cited_in
from heapbayes.report.tables import LAYOUT, Printed, Table, printable, titled
from heapbayes.results.inference import Inference
from heapbayes.results.methods import answer_in_words, paragraph
from heapbayes.validate.options import choice, flag, fraction

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ZERO_ON_BOUND = (
    "Zero is a bound of baselines, variances and probabilities, and there P>|z| is no valid test. "
    "Use the interval, or the fit's own tests."
)


class Result[M](Printed):
    """Estimates with their uncertainty. A result never changes; its tables are copies."""

    _model: M
    _inference: Inference[Problem[Rows]]

    def __init__(self, model: M, inference: Inference[Problem[Rows]]) -> None:
        vars(self).update(_model=model, _inference=inference, _estimate=inference.estimate)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A result cannot be changed, so {name!r} cannot be set.")

    @property
    def model(self) -> M:
        """The model that gave this result."""
        return self._model

    @property
    def nobs(self) -> int:
        """The number of people, with `counts` their sum; in a panel, the number of rows."""
        return self._inference.problem.nobs

    @property
    def params(self) -> pd.Series:
        """The estimates, or the posterior means, by label."""
        estimate = self._inference.estimate
        return estimate.space.series(estimate.estimates(), "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """Standard errors, or posterior standard deviations. An estimate on a bound has none."""
        inference = self._inference
        return inference.estimate.space.series(inference.uncertainty.errors(), "std_error")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals that stay inside each parameter's range, as columns `lower` and `upper`.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each label.
        """
        level, space = fraction("level", level), self._inference.estimate.space

        def compute() -> pd.DataFrame:
            (lower, upper), (low, high) = self._inference.uncertainty.interval(level), space.limits
            lower, upper = np.fmin(np.fmax(lower, low), high), np.fmax(np.fmin(upper, high), low)
            return pd.DataFrame({"lower": space.series(lower), "upper": space.series(upper)})

        return self._inference.remember(f"conf_int {level}", compute).set_axis(space.shown.index)

    def summary(self, level: float = 0.95, *, z: bool = False) -> Table:
        """Estimates, errors and intervals as a DataFrame, which prints with N and any warning.

        For a fit, `z=True` adds Stata's columns `z` and `P>|z|`, which test each value against 0.
        With strata they are `t` and `P>|t|`.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.
        z : bool, default False
            Whether to add the tests against zero.

        Returns
        -------
        Table
            A row for each label, with the columns `estimate`, `std_error`, `lower` and `upper`.
        """
        inference, estimate = self._inference, self._inference.estimate
        problem, tests = estimate.problem, self._z_tests() if flag("z", z) else []
        frame = pd.concat([self.params, self.std_errors, *tests, self.conf_int(level)], axis=1)
        frame = frame.assign(**estimate.summary_columns())
        facts = [*problem.describe(), *estimate.facts(), inference.uncertainty.method(level)]
        at_zero = z and bool((estimate.space.limits[0] == 0).any())
        return titled(
            frame.set_axis(estimate.space.shown.index.rename("parameter")),
            f"{type(self._model).__name__}: {estimate.heading}",
            [*facts, *problem.design.facts(), *problem.facts_at(estimate.centre)],
            [*inference.notes(), *problem.notes, *[_ZERO_ON_BOUND] * at_zero],
            decimals={one.name: 2 + i for i, one in enumerate(tests)} if z else None,
        )

    def _z_tests(self) -> list[pd.Series]:
        if self._inference.estimate.engine != "mle":
            raise SpecificationError(
                "z and P>|z| belong to the result of fit(). For a posterior, read the intervals, "
                "or count the draws, as in (posterior.draws > 0).mean()."
            )
        ratio, df = self.params / self.std_errors, self._inference.problem.design.df
        name = "z" if df == np.inf else "t"
        return [ratio.rename(name), (2 * stdtr(df, -ratio.abs())).rename(f"P>|{name}|")]

    def _tables(self) -> list[Table]:
        """The many coefficients of a term with a learnt variance say little one by one."""
        table, space = self.summary(), self._inference.estimate.space
        many = [g.name for g in space.groups if g.shrinkage is not None and g.shrinkage.is_learnt]
        if not many:
            return [table]
        shown = ~space.series(space.mask(*many)).to_numpy()
        note = f"summary() also has the {(~shown).sum():,} values of {', '.join(many)}."
        return [titled(table[shown], table.title, table.facts, [*table.notes, note])]

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw one figure, on `ax` if one is given. A wrong `kind` lists those of this result.

        Parameters
        ----------
        kind : str, optional
            The first is the default. Heaped models have "frequencies", "baseline" and "residuals";
            with heaping, "rounding"; with `rounding=`, "who_rounds"; and with `treatment=`,
            "shifts" and "incidence". Spells have "frequencies" and "baseline", and instrumented
            durations "survival" and "quantiles". Every result has "estimates". A posterior adds
            "prior", and with a full likelihood "check".
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.

        Examples
        --------
        >>> fit = hb.read_model("neonatal").fit()
        >>> fit.plot("residuals").axes[0].get_xlabel()
        'days'
        """
        pictures = self._pictures()
        kind = next(iter(pictures)) if kind is None else choice("kind", kind, list(pictures))
        return pictures[kind].draw(ax=ax)

    def report(self, path: PathLike, answer: Table | None = None) -> None:
        """Write one self-contained HTML page.

        It has the answer, its picture, the fit, the caveats, a methods paragraph to paste, and
        then the coefficients.

        Parameters
        ----------
        path : str or path
            The file to write, such as "report.html".
        answer : Table, optional
            Your own question, as a table from `share`, `mean` or `quantile`. The page then opens
            with it, and the paragraph quotes it.

        Examples
        --------
        >>> fit = hb.read_model("neonatal").fit()
        >>> fit.report("report.html")
        """
        from heapbayes.report.outline import write_report

        write_report(path, [report_content(self, answer)])

    def methods(self, answer: Table | None = None) -> str:
        """A paragraph for a paper: the model, its assumptions and its estimation.

        Read it before you paste it. It knows your columns only by their names.

        Parameters
        ----------
        answer : Table, optional
            The figure to quote, as a table from `share`, `mean` or `quantile`. By default a heaped
            model quotes the share at its largest heap or above.

        Returns
        -------
        str
            The paragraph, and after a blank line the works that it cites.

        Examples
        --------
        >>> fit = hb.correct("cigarettes", hb.datasets.smokers())
        >>> print(fit.methods())
        We corrected the 1,629 reports of cigarettes for rounding...
        """
        text = printable(self._paragraph(answer), keep=LAYOUT)
        parts = (
            textwrap.fill(part, 100, break_long_words=False) for part in (text, *cited_in(text))
        )
        return "\n\n".join(parts)

    def _paragraph(self, answer: Table | None) -> str:
        found = "" if answer is None else answer_in_words(answer)
        return paragraph(self._inference, self._model_in_words(), found)

    def _model_in_words(self) -> list[str]:
        return [f"{line}." for line in self._inference.problem.describe()]

    def _slopes_in_words(self) -> str:
        """How to read a coefficient."""
        return ""

    def _answers(self) -> list[Table]:
        """What a report opens with."""
        table = self.summary()
        is_effect = table.index.str.match(r"(beta|effect|rounding)(\[|$)")
        if not is_effect.any():
            return []
        shown = table.loc[is_effect, ["estimate", "std_error", "lower", "upper"]]
        return [titled(shown, "The effects, with 95% intervals", [self._slopes_in_words()])]

    def _report_tables(self) -> dict[str, Table]:
        return {"estimates": self.summary()}

    def _pictures(self) -> dict[str, Picture]:
        def estimates(**options: Any) -> "Figure":
            frame = self.conf_int().assign(estimate=self.params)
            return parameter_plots.forest({self._inference.estimate.heading: frame}, **options)

        return {"estimates": Picture("The estimates, with 95% intervals.", estimates)}

    def save(self, path: PathLike, data: bool = True) -> None:
        """Write one netCDF file that `hb.load` opens. `data=False` leaves the records out.

        Parameters
        ----------
        path : str or path
            The file to write, such as "fit.nc".
        data : bool, default True
            Whether to keep the records, which resampling and new summaries need.
        """
        from heapbayes.report.archive import Archive, write_archive

        inference, problem = self._inference, self._inference.problem
        model = {"class": type(self._model).__name__, **problem.state()}
        # Refuse now a file that could not be opened later.
        require_safe_formulas(model["arguments"])
        if not data:
            self._keep_tables()
        own, other = inference.estimate.state(data), inference.uncertainty.state(data)
        content = Archive(
            metadata={
                "engine": inference.estimate.engine,
                "model": model,
                "result": own[0] | other[0],
                "labels": inference.estimate.saved_labels(problem),
            },
            arrays=own[1] | other[1],
            records=problem.table if data else None,
            tables={"params": self.params.to_frame()} | ({} if data else inference.kept),
        )
        write_archive(path, content)

    def _keep_tables(self) -> None:
        """Compute the tables that a result without its records should still show."""
        self.conf_int()


# The rest of the package looks inside a result through these, which users' completion never offers.
def inference_of(result: Result[object]) -> Inference[Problem[Rows]]:
    return result._inference  # noqa: SLF001


def report_tables(result: Result[object]) -> dict[str, Table]:
    return result._report_tables()  # noqa: SLF001


def report_content(result: Result[object], answer: Table | None = None) -> Content:
    estimate = inference_of(result).estimate
    return Content(
        f"{type(result.model).__name__}: {estimate.problem.formula.text}",
        estimate.heading,
        ([] if answer is None else [answer]) + result._answers(),  # noqa: SLF001
        result._pictures(),  # noqa: SLF001
        report_tables(result),
        result._paragraph(answer),  # noqa: SLF001
    )


def require_same_data(a: Result[object], b: Result[object]) -> None:
    first, second = (inference_of(one).problem.observations() for one in (a, b))
    if first is None or second is None:
        name = type((a if first is None else b).model).__name__
        raise SpecificationError(
            f"This compares likelihoods record by record, and {name} has no full likelihood. "
            "Set its results side by side with hb.compare."
        )
    if len(first) != len(second) or not all(map(np.array_equal, first, second)):
        raise DataError(
            "The two results must describe the same records in the same order, with the same "
            "outcome, censor=, entry= and design. Build both models from one table, and "
            "give censor= explicitly."
        )
