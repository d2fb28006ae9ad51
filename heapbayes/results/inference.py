"""What a result is made of: an estimate and an uncertainty. Quantities are functions of these."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Final, cast

import numpy as np
import pandas as pd

from heapbayes.core.parameters import ParameterSpace
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Rows
from heapbayes.report.estimates import Source, source_of, with_draws
from heapbayes.report.tables import Table, titled
from heapbayes.results.interval import Ends, Interval, ParameterUncertainty, Scale
from heapbayes.results.sampling import SamplingVariance
from heapbayes.validate.options import fraction
from heapbayes.validate.types import Floats, Quantity, Seed

type Metadata = dict[str, Any]
type Arrays = dict[str, np.ndarray]
_MOST_HELD = 1_000_000
"""A table with more draws than this finds them again when they are asked for."""


class Uncertainty(ABC):
    """From a function of the parameters to an interval: Wald's, a profile, replicates or draws."""

    @property
    @abstractmethod
    def labelled_covariance(self) -> Floats: ...

    def errors(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self.labelled_covariance), 0))

    @abstractmethod
    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Of the labelled parameters."""

    @abstractmethod
    def propagate(self, quantity: Quantity, level: float, scale: Scale) -> tuple[Floats, ...]:
        """A quantity's estimate, error, lower end and upper end."""

    def covariance_of(self, quantity: Quantity) -> Floats:
        """Between a quantity's values; by default, that of its draws."""
        draws = self.draws_of(quantity)
        assert draws is not None
        return np.atleast_2d(np.cov(draws, rowvar=False))

    def draws_of(self, quantity: Quantity) -> Floats | None:
        """For a posterior, the quantity at each draw."""
        return None

    def summarise(self, values: Floats, level: float, scale: Scale) -> tuple[Floats, ...]:
        """`propagate`, from the `draws_of` a quantity."""
        raise NotImplementedError

    @abstractmethod
    def method(self, level: float) -> str:
        """A line on how the intervals are found."""

    def error_notes(self) -> list[str]:
        return []

    def degrees_of_freedom(self) -> float | Floats:
        """Of the errors, by labelled parameter, where they have fewer than the design gives."""
        return np.inf

    @abstractmethod
    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        """Plain values and arrays for the saved file."""


class Estimate[P: Problem[Rows]](Uncertainty):
    """An engine's answer to a problem, made from its `state`. It has an uncertainty of its own."""

    engine: ClassVar[str]
    heading: str
    stand_in_for_engine = ""
    """What a legend calls it, if it is no plain maximum-likelihood fit or posterior."""
    centre: Floats
    """One vector theta that stands for it: the estimate, or the posterior mean."""

    def __init__(self, problem: P, metadata: Metadata, arrays: Arrays) -> None:
        self.problem: Final = problem
        self.findings: tuple[str, ...] = tuple(metadata.get("findings", ()))
        """What `diagnose` found when the estimate was made."""

    @property
    def space(self) -> ParameterSpace:
        return self.problem.space

    @abstractmethod
    def estimates(self) -> Floats:
        """Of the labelled parameters."""

    @abstractmethod
    def parameter_draws(self, count: int, seed: Seed) -> Floats:
        """`count` vectors theta that reflect the uncertainty."""

    def uncertainty(self, metadata: Metadata, arrays: Arrays) -> Uncertainty:
        """The one that was saved in these, or else the default."""
        return self

    @classmethod
    def saved_labels(cls, problem: Problem[Rows]) -> list[str]:
        """Those of the numbers that `state` gives, in their order."""
        return problem.space.labels

    def facts(self) -> list[str]:
        return []

    @abstractmethod
    def in_words(self) -> list[str]:
        """How it was found, for a methods paragraph."""

    @abstractmethod
    def notes(self) -> list[str]: ...

    def diagnose(self) -> list[str]:
        """Notes that need the records, and so are saved. It warns of those that are grave."""
        return []

    def summary_columns(self) -> dict[str, pd.Series]:
        return {}

    def caveats(self) -> dict[str, str]:
        """By label, a known reason why the estimate might differ from another engine's."""
        return {}


@dataclass(frozen=True)
class Inference[P: Problem[Rows]]:
    estimate: Estimate[P]
    uncertainty: Uncertainty
    kept: dict[str, pd.DataFrame] = field(default_factory=dict)

    @staticmethod
    def of[Q: Problem[Rows]](estimate: Estimate[Q]) -> "Inference[Q]":
        return Inference(estimate, estimate.uncertainty({}, {}))

    @property
    def problem(self) -> P:
        return self.estimate.problem

    def notes(self) -> list[str]:
        return self.estimate.notes() + self.uncertainty.error_notes()

    def remember(self, key: str, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """Tables that need the records are kept, so that a file without records still has them."""
        if key not in self.kept:
            self.kept[key] = compute()
        return with_draws(self.kept[key].copy(), self._source(key, compute))

    def _source(self, key: str, compute: Callable[[], pd.DataFrame]) -> Source | None:
        """A file holds no draws of its tables, so those are found again."""
        if self.estimate.engine != "posterior" or "estimate" not in self.kept[key]:
            return None
        source = source_of(self.kept[key])
        if source is not None:
            return source
        return lambda: compute().draws.to_numpy()

    def remember_table(self, key: str, compute: Callable[[], Table]) -> Table:
        """The same for a table with its words, which are kept as a table of their own."""
        if key not in self.kept:
            table = compute()
            lines = [("title", table.title)]
            lines += [("fact", fact) for fact in table.facts]
            lines += [("note", note) for note in table.notes]
            self.kept[key] = with_draws(pd.DataFrame(table), source_of(table))
            self.kept[f"{key} words"] = pd.DataFrame(lines, columns=["kind", "text"])
        words = self.kept[f"{key} words"]

        def lines_of(kind: str) -> list[str]:
            return words["text"][words["kind"] == kind].tolist()

        (title,) = lines_of("title")
        table = titled(self.kept[key].copy(), title, lines_of("fact"), lines_of("note"))
        return with_draws(table, self._source(key, compute))

    @np.errstate(all="ignore")
    def interval(self, quantity: Quantity, level: float, scale: Scale = "linear") -> Interval:
        """Any function of the parameters, with the uncertainty that they give it."""
        level = fraction("level", level)
        uncertainty = self.uncertainty
        draws = uncertainty.draws_of(quantity)
        if draws is None:
            estimate, errors, lower, upper = uncertainty.propagate(quantity, level, scale)
        else:
            estimate, errors, lower, upper = uncertainty.summarise(draws, level, scale)
        held = draws if draws is not None and draws.size <= _MOST_HELD else None

        def find_draws() -> Floats:
            return cast(Floats, uncertainty.draws_of(quantity)) if held is None else held

        @np.errstate(all="ignore")
        def find_covariance() -> Floats:
            if held is None:
                return uncertainty.covariance_of(quantity)
            return np.atleast_2d(np.cov(held, rowvar=False))

        parameters = ParameterUncertainty(
            errors, Ends(lower, upper), find_covariance, None if draws is None else find_draws
        )
        return Interval(estimate, level, scale, parameters, self.problem.design.critical(level))

    def derived(
        self,
        quantity: Quantity,
        level: float,
        scale: Scale = "linear",
        sampling: SamplingVariance | None = None,
    ) -> pd.DataFrame:
        """The table of a function of the parameters: its estimates, errors and intervals.

        `sampling` holds further, independent errors, such as those of an average's covariates.
        """
        return replace(self.interval(quantity, level, scale), sampling=sampling).frame()


def stacked(parts: Sequence[pd.DataFrame]) -> Source | None:
    """The draws of tables that are set one under another."""
    sources = [source for source in map(source_of, parts) if source is not None]
    if not sources:
        return None
    return lambda: np.hstack([source() for source in sources])
