"""The tables behind a heaped result's figures."""

from typing import Any

import numpy as np
import pandas as pd

from heapbayes.families.heaped.quantities import HeapedQuantities
from heapbayes.report import plots
from heapbayes.results.base import Picture


class HeapedPictures(HeapedQuantities):
    def _reported_shares(self) -> pd.DataFrame:
        """The life table of the reports, which allows for individual censoring."""
        totals = self._model._checked.likelihood.support.totals
        at_risk = np.cumsum(totals[:, ::-1], axis=1)[:, ::-1][:, 1::2]
        hazard = np.divide(totals[:, 1::2], at_risk, out=np.zeros_like(at_risk), where=at_risk > 0)
        hazard[:, 1:] *= np.cumprod(1 - hazard, axis=1)[:, :-1]
        return pd.DataFrame({"reported": totals.sum(axis=1) @ hazard / totals.sum()})

    def _frequencies(self) -> pd.DataFrame:
        shares = self._remember("reported", self._reported_shares)["reported"]
        return self.predict().assign(reported=[*shares, max(1 - shares.sum(), 0)])

    def _baseline_curves(self) -> dict[str, pd.DataFrame]:
        curves = {"Baseline": self._remember("baseline", self._baselines)}
        if not self._structure.kernel.groups:
            return curves
        naive = self._remember("naive", lambda: self._model.without_heaping().fit()._baselines())
        return {"Corrected": curves["Baseline"], "Ignoring heaping (MLE)": naive}

    def _keep_tables(self) -> None:
        super()._keep_tables()
        self._report_tables()
        self._frequencies()
        self._baseline_curves()

    def _pictures(self) -> dict[str, Picture]:
        structure, outcome = self._structure, self._model._roles.outcome
        heaps = structure.kernel.heaps if structure.kernel.parameters_are_chances else ()

        def frequencies(**options: Any) -> Any:
            return plots.frequencies(self._frequencies(), outcome, structure.top_label, **options)

        def baseline(**options: Any) -> Any:
            label = self._baseline_label
            return plots.baselines(self._baseline_curves(), outcome, label, heaps, **options)

        def shifts(**options: Any) -> Any:
            keys = self._baseline_keys()
            frame = self.shifts().iloc[: len(keys)].set_axis(keys)
            return plots.effects(frame, outcome, "Log of treated / untreated baseline", **options)

        def incidence(**options: Any) -> Any:
            frame = self.incidence_effect().set_index("value")
            return plots.effects(frame, outcome, "Change in cumulative incidence", **options)

        pictures = {
            "frequencies": Picture(
                "Reported against corrected frequencies, with 95% intervals.",
                frequencies,
            ),
            "baseline": Picture("The baseline of each period, with 95% bands.", baseline),
        }
        if structure.n_arms > 1:
            pictures["shifts"] = Picture("The shift of each baseline under treatment.", shifts)
            pictures["incidence"] = Picture("The effect on cumulative incidence.", incidence)
        return pictures | super()._pictures()
