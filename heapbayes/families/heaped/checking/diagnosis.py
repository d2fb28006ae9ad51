"""What was found about a heaped result when it was made: how well it fits the reports."""

from dataclasses import asdict
from typing import Any

from heapbayes.errors import MisfitWarning, warn
from heapbayes.families.heaped.building.records import HeapedRecords
from heapbayes.families.heaped.checking.misfit import Misfit
from heapbayes.families.heaped.checking.shape import CorrectedShape
from heapbayes.families.heaped.specification import HeapedSpecification
from heapbayes.parts.baseline import is_penalised_spline
from heapbayes.parts.preference import Preference
from heapbayes.validate.types import Floats


def _remedy(specification: HeapedSpecification, misfit: Misfit) -> str:
    heaping = specification.heaping
    is_flexible = heaping is None or isinstance(heaping, Preference)
    if not (is_flexible and is_penalised_spline(specification.baseline)):
        return (
            'Try baseline=hb.Smooth("auto") with heaping=hb.Preference(steps), which hb.correct() '
            "chooses if given neither; spikes= for a value with a real mass of its own; and "
            "recode= for any code."
        )
    value, seen, expected = misfit.worst[0]
    example = f", such as {value.partition(',')[0].rstrip('+')}," if seen > expected else ""
    return (
        f'Look at plot("residuals"). A value that stands out{example} may need spikes=, a heap of '
        "its own in Preference(at=), another step, or recode=."
    )


class Diagnosis:
    """It is saved with the result. A file of the first format has none of it."""

    def __init__(self, saved: dict[str, Any]) -> None:
        self.misfit = Misfit(**saved["misfit"]) if saved.get("misfit") else None
        self.warnings: list[str] = saved.get("warnings", [])
        self.overdispersion: float = saved.get("overdispersion", 1.0)
        """The factor by which the model's part of each variance was raised."""
        self.discount: float = saved.get("discount", 1.0)

    def state(self) -> dict[str, Any]:
        saved = {
            "misfit": None if self.misfit is None else asdict(self.misfit),
            "warnings": self.warnings,
            "overdispersion": self.overdispersion,
            "discount": self.discount,
        }
        return {"diagnosis": saved}

    def judge(
        self,
        specification: HeapedSpecification,
        records: HeapedRecords,
        theta: Floats,
        parameters: float,
        widens: bool = False,
    ) -> list[str]:
        """`widens` says whether the errors of the penalised terms allow for overdispersion."""
        self.misfit = Misfit.of(records, theta, parameters)
        self.overdispersion = self.misfit.overdispersion if widens else 1.0
        self.discount = records.discount
        self.warnings = []
        if self.misfit.is_grave:
            self.warnings.append(self.misfit.warning(_remedy(specification, self.misfit)))
        if is_penalised_spline(specification.baseline):
            self.warnings += CorrectedShape(
                records, specification.parts, theta, self.misfit.design_effect
            ).flaws()
        for message in self.warnings:
            warn(message, MisfitWarning)
        return self.warnings

    def facts(self, is_heaped: bool) -> list[str]:
        if self.misfit is None:
            return []
        facts = [self.misfit.in_words()]
        if self.overdispersion > 1:
            widened = "the fitted curve, though not that of a reported share"
            if is_heaped:
                widened = "the fitted curve and of the moves, though not that of sampling"
            facts.append(
                f"The cells scatter {self.overdispersion:,.1f} times as much as chance allows. "
                f"That widens the error of {widened}"
            )
        return facts

    def verdict(self, is_heaped: bool) -> str:
        assert self.misfit is not None
        if self.misfit.is_grave:
            words = "poor; see the first note"
        elif self.warnings:
            words = "the corrected distribution is in doubt; see the first note"
        elif self.misfit.pvalue < 0.01 and not self.misfit.is_slight:
            words = f"doubtful, with {self.misfit.misplaced:.1%} of the reports misplaced"
        elif self.misfit.pvalue < 0.01:
            words = (
                "the model departs from the reports by more than chance, but it misplaces only "
                f"{max(self.misfit.misplaced, 0.001):.1%} of them or fewer"
            )
        elif self.misfit.df < 1:
            words = "the reports have too few distinct values to check the model"
        else:
            words = "the model describes the reports"
        return ". ".join([words, *self.facts(is_heaped)]) + "."
