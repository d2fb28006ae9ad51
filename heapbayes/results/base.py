"""What users can ask of any fit or posterior."""

import textwrap
from collections.abc import Sequence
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
from heapbayes.results.main_figure import MainFigure
from heapbayes.results.methods import answer_in_words, paragraph
from heapbayes.validate.options import choice, flag, fraction

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LINE_WIDTH = 100
_ZERO_ON_BOUND = (
    "Zero is a bound of baselines, variances and probabilities, and there P>|z| is no valid test. "
    "Use the interval, or the fit's own tests."
)


def _why_not_by_group(kind: str, pictures: dict[str, Picture]) -> str:
    reason = f"plot({kind!r}) shows the fitted model, which is not fitted again for each group"
    if any(picture.takes_groups for picture in pictures.values()):
        return f"{reason} of by=. Use by= with 'frequencies' or 'cumulative', or leave it out."
    return f"{reason}. Only the heaped models take by=. Fit each group's rows by themselves."


class Result[M](Printed):
    """Estimates with their uncertainty. A result never changes; its tables are copies."""

    _model: M
    _inference: Inference[Problem[Rows]]

    def __init__(self, model: M, inference: Inference[Problem[Rows]]) -> None:
        # As in a frozen dataclass, only this can get past `__setattr__`.
        object.__setattr__(self, "_model", model)
        object.__setattr__(self, "_inference", inference)
        object.__setattr__(self, "_estimate", inference.estimate)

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
        level = fraction("level", level)
        space = self._inference.estimate.space

        def compute() -> pd.DataFrame:
            lower, upper = self._inference.uncertainty.interval(level)
            lowest, highest = space.limits
            # An end that is undefined becomes the limit on its own side.
            lower = np.fmin(np.fmax(lower, lowest), highest)
            upper = np.fmax(np.fmin(upper, highest), lowest)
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
        inference = self._inference
        estimate = inference.estimate
        problem = estimate.problem
        tests = []
        decimals = {}
        if flag("z", z):
            statistics, pvalues = self._z_tests()
            tests = [statistics, pvalues]
            decimals = {statistics.name: 2, pvalues.name: 3}
        frame = pd.concat([self.params, self.std_errors, *tests, self.conf_int(level)], axis=1)
        frame = frame.assign(**estimate.summary_columns())
        frame = frame.set_axis(estimate.space.shown.index.rename("parameter"))

        facts = [
            *problem.describe(),
            *estimate.facts(),
            inference.uncertainty.method(level),
            *problem.design.facts(),
            *problem.facts_at(estimate.centre),
        ]
        notes = [*inference.notes(), *problem.notes]
        lowest, _ = estimate.space.limits
        if z and (lowest == 0).any():
            notes.append(_ZERO_ON_BOUND)
        title = f"{type(self._model).__name__}: {estimate.heading}"
        return titled(frame, title, facts, notes, decimals=decimals, folded=problem.folded_labels())

    def _z_tests(self) -> tuple[pd.Series, pd.Series]:
        """Each estimate over its standard error, and the two-sided p-value of that."""
        if self._inference.estimate.engine != "mle":
            raise SpecificationError(
                "z and P>|z| belong to the result of fit(). For a posterior, read the intervals, "
                "or count the draws, as in (posterior.draws > 0).mean()."
            )
        df = self._inference.problem.design.df
        name = "z" if df == np.inf else "t"
        statistics = self.params / self.std_errors
        pvalues = 2 * stdtr(df, -statistics.abs())
        return statistics.rename(name), pvalues.rename(f"P>|{name}|")

    def _tables(self) -> list[Table]:
        """The summary, without its folded rows or those of terms that have an estimated variance.

        Those are many, and say little one by one.
        """
        table = self.summary()
        space = self._inference.estimate.space
        hidden_groups = [
            group.name
            for group in space.groups
            if (group.shrinkage is not None and group.shrinkage.is_learnt)
            or any(label in table.folded for label in group.labels)
        ]
        if not hidden_groups:
            return [table]
        is_hidden = space.series(space.mask(*hidden_groups)).to_numpy()
        if is_hidden.all():
            return [table]
        note = f"summary() also has the {is_hidden.sum():,} values of {', '.join(hidden_groups)}."
        return [titled(table[~is_hidden], table.title, table.facts, [*table.notes, note])]

    def plot(
        self,
        kind: str | None = None,
        *,
        by: str | pd.Series | Sequence[str | pd.Series] | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw one figure, on `ax` if one is given. A wrong `kind` lists those of this result.

        A heaped model's "frequencies" are bars and points. With over 100 values they are binned
        reports under a curve with a band; thin tails are then left off, and a note gives their
        shares.

        Parameters
        ----------
        kind : str, optional
            The first is the default. Heaped models have "frequencies", "cumulative", "baseline"
            and "residuals"; with heaping, "rounding"; with `rounding=`, "who_rounds"; with
            `separate=`, "groups"; and with `treatment=`, "shifts" and "incidence". Spells have
            "frequencies" and "baseline", and instrumented durations "survival" and "quantiles".
            Every result has "estimates". A posterior adds "prior", and with a full likelihood
            "check".
        by : str, pandas.Series or list of them, optional
            For a heaped model's "frequencies" and "cumulative": columns of the data, or Series
            with its index, whose values make groups. Each group gets a panel or a curve, with the
            figures of `corrected(by=)`.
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
        if by is None:
            return pictures[kind].draw(ax=ax)
        if not pictures[kind].takes_groups:
            raise SpecificationError(_why_not_by_group(kind, pictures))
        return pictures[kind].draw(by=by, ax=ax)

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
        paragraphs = [text, *cited_in(text)]
        filled = [textwrap.fill(part, _LINE_WIDTH, break_long_words=False) for part in paragraphs]
        return "\n\n".join(filled)

    def _paragraph(self, answer: Table | None) -> str:
        """The methods paragraph, as one line and without its references."""
        answer_sentence = "" if answer is None else answer_in_words(answer)
        return paragraph(self._inference, self._model_in_words(), answer_sentence)

    def _model_in_words(self) -> list[str]:
        """The sentences of the methods paragraph that describe the model."""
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

    def _main_figures(self) -> dict[str, MainFigure]:
        """The figures that users read in place of the parameters, which comparisons open with."""
        return {}

    def _report_tables(self) -> dict[str, Table]:
        """The tables of a report, by the names that their files get."""
        return {"estimates": self.summary()}

    def _pictures(self) -> dict[str, Picture]:
        """The figures of `plot` and of a report, by kind. The first is the default."""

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

        inference = self._inference
        problem = inference.problem
        model = {"class": type(self._model).__name__, **problem.state()}
        # Refuse now a file that could not be opened later.
        require_safe_formulas(model["arguments"])
        tables = {"params": self.params.to_frame()}
        if not data:
            self._keep_tables()
            tables |= inference.kept
        estimate_metadata, estimate_arrays = inference.estimate.state(data)
        uncertainty_metadata, uncertainty_arrays = inference.uncertainty.state(data)
        content = Archive(
            metadata={
                "engine": inference.estimate.engine,
                "model": model,
                "result": estimate_metadata | uncertainty_metadata,
                "labels": inference.estimate.saved_labels(problem),
            },
            arrays=estimate_arrays | uncertainty_arrays,
            records=problem.table if data else None,
            tables=tables,
        )
        write_archive(path, content)

    def _keep_tables(self) -> None:
        """Compute the tables that a result without its records should still show."""
        self.conf_int()


# The rest of the package looks inside a result through these, which users' completion never offers.
def inference_of(result: Result[object]) -> Inference[Problem[Rows]]:
    return result._inference  # noqa: SLF001


def main_figures(result: Result[object]) -> dict[str, MainFigure]:
    return result._main_figures()  # noqa: SLF001


def report_tables(result: Result[object]) -> dict[str, Table]:
    return result._report_tables()  # noqa: SLF001


def report_content(result: Result[object], answer: Table | None = None) -> Content:
    """What a result gives to a report. The user's own `answer` comes before the result's."""
    estimate = inference_of(result).estimate
    answers = result._answers()  # noqa: SLF001
    if answer is not None:
        answers = [answer, *answers]
    pictures = result._pictures()  # noqa: SLF001
    return Content(
        title=f"{type(result.model).__name__}: {estimate.problem.formula.text}",
        heading=estimate.heading,
        answers=answers,
        pictures={kind: picture for kind, picture in pictures.items() if picture.is_in_report},
        tables=report_tables(result),
        methods=result._paragraph(answer),  # noqa: SLF001
    )


def require_same_data(a: Result[object], b: Result[object]) -> None:
    """Refuse two results whose likelihoods cannot be compared record by record."""
    first = inference_of(a).problem.observations()
    second = inference_of(b).problem.observations()
    if first is None or second is None:
        without_likelihood = a if first is None else b
        name = type(without_likelihood.model).__name__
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
