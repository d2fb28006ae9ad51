"""The shape that fits and posteriors share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtri

from heapbayes.core.protocol import Model
from heapbayes.core.space import Space
from heapbayes.core.types import Floats, Quantity
from heapbayes.data.formula import require_safe_formulas
from heapbayes.data.options import choice, flag, fraction
from heapbayes.errors import DataError, SpecificationError
from heapbayes.report import plots
from heapbayes.report.files import PathLike
from heapbayes.report.tables import Printed, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Scale = Literal["linear", "log", "logit"]
"""The scale on which a quantity is nearest to normal; it also keeps intervals in range."""
RANGES = {"linear": (-np.inf, np.inf), "log": (0.0, np.inf), "logit": (0.0, 1.0)}
_ZERO_ON_BOUND = (
    "Zero is a bound of baselines, variances and probabilities, and there P>|z| is no valid test. "
    "Use the interval, or the fit's own tests."
)


@dataclass(frozen=True)
class Picture:
    caption: str
    draw: Callable[..., "Figure"]


class Result(Printed, ABC):
    """Estimates with their uncertainty. A result never changes; its tables are copies."""

    _engine: str
    _model: Model
    _kept: dict[str, pd.DataFrame]
    _findings: tuple[str, ...] = ()
    """What `_examine` found when the result was made."""

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A result cannot be changed, so {name!r} cannot be set.")

    def _remember(self, key: str, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """Tables that need the records are kept, so that a file without records still has them."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key].copy()

    @property
    def model(self) -> Any:
        """The model that gave this result."""
        return self._model

    @property
    def _space(self) -> Space:
        return self._model._space

    @property
    def nobs(self) -> int:
        """The number of people, with `counts` their sum; in a panel, the number of rows."""
        return self._model.nobs

    @property
    def params(self) -> pd.Series:
        """The estimates, or the posterior means, by label."""
        return self._space.series(self._estimates(), "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """Standard errors, or posterior standard deviations. An estimate on a bound has none."""
        return self._space.series(self._errors(), "std_error")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals that stay inside each parameter's range, as columns `lower` and `upper`."""
        level = fraction("level", level)

        def compute() -> pd.DataFrame:
            lower, upper = map(self._space.series, self._interval(level))
            return pd.DataFrame({"lower": lower, "upper": upper})

        return self._remember(f"conf_int {level}", compute).set_axis(self._space.shown.index)

    def summary(self, level: float = 0.95, *, z: bool = False) -> Table:
        """Estimates, errors and intervals as a DataFrame, which prints with N and any warning.

        For a fit, `z=True` adds Stata's columns `z` and `P>|z|`, which test each value against 0.
        """
        tests = self._z_tests() if flag("z", z) else []
        frame = pd.concat([self.params, self.std_errors, *tests, self.conf_int(level)], axis=1)
        frame = frame.assign(**self._summary_columns())
        frame = frame.set_axis(self._space.shown.index.rename("parameter"))
        return Table._of(
            frame,
            f"{type(self._model).__name__}: {self._heading()}",
            [*self._model.describe(), *self._facts(level)],
            [*self._notes(), *self._model.notes, *[_ZERO_ON_BOUND] * (z and self._zero_is_a_bound)],
            decimals={"z": 2, "P>|z|": 3} if z else None,
        )

    @property
    def _zero_is_a_bound(self) -> bool:
        return bool((self._space.limits[0] == 0).any())

    def _z_tests(self) -> list[pd.Series]:
        raise SpecificationError(
            "z and P>|z| belong to the result of fit(). For a posterior, read the intervals, or "
            "count the draws, as in (posterior.draws > 0).mean()."
        )

    def _tables(self) -> list[Table]:
        return [self.summary()]

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw one figure, on `ax` if one is given. A wrong `kind` lists those of this result."""
        pictures = self._pictures()
        kind = next(iter(pictures)) if kind is None else choice("kind", kind, list(pictures))
        return pictures[kind].draw(ax=ax)

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page with the tables and figures."""
        from heapbayes.report.page import write_page

        write_page(path, type(self._model).__name__, [(self._heading(), self._sections())])

    def _sections(self) -> Iterator[Any]:
        from heapbayes.report.page import Illustration

        yield from self._report_tables().values()
        for picture in self._pictures().values():
            yield Illustration(picture.caption, picture.draw)

    def _report_tables(self) -> dict[str, Table]:
        return {"estimates": self.summary()}

    def _pictures(self) -> dict[str, Picture]:
        def estimates(**options: Any) -> "Figure":
            frame = self.conf_int().assign(estimate=self.params)
            return plots.forest({self._heading(): frame}, **options)

        return {"estimates": Picture("The estimates, with 95% intervals.", estimates)}

    def save(self, path: PathLike, data: bool = True) -> None:
        """Write one netCDF file that `hb.load` opens. `data=False` leaves the records out."""
        from heapbayes.report.archive import Archive, write_archive

        model = self._model._state()
        # Refuse now a file that could not be opened later.
        require_safe_formulas(model["arguments"])
        if not data:
            self._keep_tables()
        metadata, arrays = self._state(data)
        content = Archive(
            metadata={
                "engine": self._engine,
                "model": model,
                "result": metadata,
                "labels": self._saved_labels(self._model),
            },
            arrays=arrays,
            records=self._model._table if data else None,
            tables={"params": self.params.to_frame()} | ({} if data else self._kept),
        )
        write_archive(path, content)

    @classmethod
    def _saved_labels(cls, model: Any) -> list[str]:
        """Those of the numbers that `_state` gives, in their order."""
        return model._space.labels

    def _keep_tables(self) -> None:
        """Compute the tables that a result without its records should still show."""
        self.conf_int()

    def _derived(
        self,
        quantity: Quantity,
        level: float,
        scale: Scale = "linear",
        sampling: Floats | None = None,
    ) -> pd.DataFrame:
        """The estimate of any function of the parameters, with its error and interval.

        `sampling` holds further, independent errors, such as those of an average's covariates.
        They widen each side of the interval in quadrature (Zou and Donner 2008).
        """
        with np.errstate(all="ignore"):
            estimate, error, lower, upper = self._propagate(
                quantity, fraction("level", level), scale
            )
            if sampling is not None:
                half, moves = (
                    ndtri((1 + level) / 2) * sampling,
                    (sampling > 0) & np.isfinite(estimate),
                )
                error = np.hypot(error, sampling)
                lower = np.where(moves, estimate - np.hypot(estimate - lower, half), lower)
                upper = np.where(moves, estimate + np.hypot(upper - estimate, half), upper)
                lower, upper = np.clip([lower, upper], *RANGES[scale])
        return pd.DataFrame(
            {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}
        )

    @property
    @abstractmethod
    def _centre(self) -> Floats:
        """One vector z that stands for the result: the estimate, or the posterior mean."""

    @abstractmethod
    def _estimates(self) -> Floats: ...

    @abstractmethod
    def _errors(self) -> Floats: ...

    @abstractmethod
    def _interval(self, level: float) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def _propagate(self, quantity: Quantity, level: float, scale: Scale) -> tuple[Floats, ...]: ...

    @abstractmethod
    def _heading(self) -> str: ...

    def _facts(self, level: float) -> list[str]:
        return []

    @abstractmethod
    def _notes(self) -> list[str]: ...

    def _examine(self) -> list[str]:
        """Notes that need the records, and so are saved. It warns of those that are grave."""
        return []

    def _summary_columns(self) -> dict[str, pd.Series]:
        return {}

    def _caveats(self) -> dict[str, str]:
        """By label, a known reason why the estimate might differ from another engine's."""
        return {}

    @abstractmethod
    def _state(self, with_records: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain values and arrays for the saved file."""


def require_same_data(a: Result, b: Result) -> None:
    for model in (a.model, b.model):
        if not hasattr(model, "_same_reports"):
            raise SpecificationError(
                f"This compares likelihoods record by record, and {type(model).__name__} has no "
                "full likelihood. Set its results side by side with hb.compare."
            )
    if not a.model._same_reports(b.model):
        raise DataError(
            "The two results must describe the same records in the same order, with the same "
            "outcome, censor=, weights and clusters. Build both models from one table, and "
            "give censor= explicitly."
        )
