"""The rank statistic's quadratic form as a log-likelihood (Chernozhukov and Hong 2003)."""

from heapbayes.families.instrumented.solver import Root, standardised
from heapbayes.families.instrumented.statistic import RankStatistic
from heapbayes.validate.types import Floats, Tensor


class QuadraticForm:
    """The criterion −S′ Ω⁻¹ S / 2, with Ω from the first stage. Its curvature is the sandwich's."""

    def __init__(self, statistic: RankStatistic, root: Root) -> None:
        self._equations = standardised(statistic, root.variance, at=root.theta)

    def value_at(self, theta: Floats) -> float:
        equations = self._equations(theta)
        return -float(equations @ equations) / 2

    def potential(self, theta: Tensor) -> Tensor:
        from heapbayes.bayes.sampling.gradient_free import Evaluate

        return Evaluate(self.value_at)(theta)
