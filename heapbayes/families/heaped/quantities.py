"""What both kinds of result derive from a heaped model's parameters."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from heapbayes.core.replicates import generator
from heapbayes.core.types import Floats, Ints, Quantity, Seed
from heapbayes.data.changes import changes
from heapbayes.data.options import whole_number
from heapbayes.errors import SpecificationError
from heapbayes.families.heaped.imputation import impute
from heapbayes.families.heaped.records import read_arm
from heapbayes.families.heaped.reports import average_reports, reported_mass
from heapbayes.families.windowed.averaging import Crowd, Mix, sampling_errors
from heapbayes.families.windowed.mass import average_mass, true_mass
from heapbayes.families.windowed.predictions import Predictions, curve
from heapbayes.report.tables import Table

if TYPE_CHECKING:
    from heapbayes.families.heaped.model import HeapedModel


class HeapedQuantities(Predictions):
    _model: "HeapedModel"

    def _people(self) -> list[tuple[Floats, Floats]]:
        return [(x, weights / self.nobs) for _, x, weights in self._model._checked.simulator.by_arm]

    def _rows(self) -> tuple[Floats, Ints]:
        rows = self._model._checked.by_row
        return rows.x, rows.arm

    def _curve_of(self, kind: str, z: Floats, mix: Mix, everyone_in: int | None = None) -> Floats:
        """People are in their own arms, or `everyone_in` one."""
        structure, total = self._structure, np.zeros(())
        for own, crowd in enumerate(mix):
            arm = own if everyone_in is None else everyone_in
            if kind == "reported":
                total = total + average_reports(structure, z, arm, crowd)
            else:
                total = total + average_mass(structure, z, arm, crowd.index, crowd.shares)
        return curve(structure, kind, total)[:, 0]

    def _new_columns(self, kind: str = "true") -> list[str]:
        model = self._model
        who = model._rounding.variables if kind == "reported" else []
        return [*model._formula.variables, *who, *filter(None, [model._roles.treatment])]

    def _for_rows(self, frame: pd.DataFrame, x: Floats, kind: str) -> Quantity:
        structure, arms = self._structure, read_arm(frame, self._model._roles.treatment)

        def curves(z: Floats) -> Floats:
            found = np.empty((len(frame), len(self._values_of(kind))))
            for arm in np.unique(arms).tolist():
                own = x[:, arms == arm]
                mass = true_mass(structure, z, arm, structure.index(z, own))
                if kind == "reported":
                    mass = reported_mass(structure, z, arm, mass, structure.shift(z, own))
                found[arms == arm] = curve(structure, kind, mass).T
            return found.ravel()

        return curves

    def _require_treatment(self, what: str) -> None:
        if self._structure.n_arms == 1:
            raise SpecificationError(
                f"{what} compares two arms, and this model has none. Build it with treatment=."
            )

    def _baseline_keys(self) -> list[str]:
        baseline = self._structure.baseline
        if baseline.is_stepped:
            return [key for group in baseline.groups for key in group.keys or [group.name]]
        return [str(value) for value in self._values_of("hazard")]

    def _log_ratios(self, z: Floats) -> Floats:
        """The log of treated over untreated baseline, for each of `_baseline_keys`."""
        structure = self._structure
        before, after = (z[arm.baseline] for arm in structure.arms)
        if not structure.baseline.is_stepped:
            before, after = (
                structure.baseline.values(np, own)[: structure.periods] for own in (before, after)
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(after) - np.log(before)

    def _shift_labels(self) -> list[str]:
        rounding = [self._model._space.labels[i] for i in self._structure.arms[0].kernel]
        return [f"gamma[{key}]" for key in self._baseline_keys()] + rounding

    def _changes(self, z: Floats) -> Floats:
        before, after = self._structure.arms
        values = self._model._space.natural(z)
        return np.concatenate([self._log_ratios(z), values[after.kernel] - values[before.kernel]])

    def _shifts(self, level: float) -> pd.DataFrame:
        return self._derived(self._changes, level)

    def shifts(self, level: float = 0.95) -> Table:
        """What treatment changed: the log of each baseline's ratio, and each rounding parameter.

        These are γ⁽²⁾, p⁽²⁾ and q⁽²⁾ of Arulampalam, Corradi and Gutknecht (2017).
        """
        self._require_treatment("shifts()")
        frame = self._remember(f"shifts {level}", lambda: self._shifts(level))
        frame.index = pd.Index(self._shift_labels(), name="shift")
        if self._structure.kernel.parameters_are_chances:
            rounding = frame.index[len(self._baseline_keys()) :]
            ends = frame.loc[rounding, ["lower", "upper"]]
            frame.loc[rounding, ["lower", "upper"]] = ends.clip(-1, 1)
        notes = []
        if odd := list(frame.index[~np.isfinite(frame["estimate"])]):
            notes.append(
                f"Infinite or undefined, as an arm's value is at a limit: {', '.join(odd)}."
            )
        facts = ["gamma is the log of the baselines' ratio; the rest are differences."]
        title = f"Treated against untreated, with {level * 100:g}% intervals"
        return Table._of(frame, title, facts, notes)

    def incidence_effect(self, level: float = 0.95) -> Table:
        """The effect of treatment on P(true value ≤ value), corrected for heaping.

        Each arm's cumulative incidence is averaged over the covariates of the whole sample.
        It is a causal effect only if treatment is as good as random given those covariates.
        """
        self._require_treatment("incidence_effect()")

        def incidences(z: Floats, mix: Mix) -> Floats:
            before, after = (1 - self._curve_of("survival", z, mix, arm)[1:] for arm in (0, 1))
            return np.concatenate([before, after, after - before])

        found = self._remember(f"incidence {level}", lambda: self._averaged(incidences, level))
        before, after, _ = found["estimate"].to_numpy().reshape(3, -1)
        frame = found.iloc[2 * len(before) :].clip(-1, 1).reset_index(drop=True)
        frame = frame.assign(value=self._values_of("hazard"), untreated=before, treated=after)
        return Table._of(
            frame[["value", "untreated", "treated", *found.columns]],
            f"Effect of treatment on cumulative incidence, with {level * 100:g}% intervals",
            ["The share with a true value up to and including each value: treated less untreated."],
        )

    def cutpoints(self, level: float = 0.95) -> Table:
        """The thresholds log H, at covariates zero; "3/4" lies between the values 3 and 4."""
        structure, space = self._structure, self._model._space

        def thresholds(z: Floats) -> Floats:
            totals = [structure.cumulative(z, arm) for arm in range(structure.n_arms)]
            return np.log(np.array(totals)[:, 1 : structure.periods + 1]).ravel() - space.offset(z)

        frame = self._remember(f"cutpoints {level}", lambda: self._derived(thresholds, level))
        frame.index = pd.Index(
            [
                f"{value}/{value + 1}{end.replace('_', ' ')}"
                for end in structure.suffixes
                for value in self._values_of("hazard")
            ],
            name="cutpoint",
        )
        return Table._of(frame, f"Cut points, with {level * 100:g}% intervals")

    def _average_change(self, low: Floats, high: Floats, per: float, level: float) -> pd.DataFrame:
        """In the probability of each true value, as each row's covariates go from low to high."""
        structure, records = self._structure, self._model._checked
        people, centre = records.by_row, self._centre
        sides = [
            (np.hstack([low[:, rows], high[:, rows]]), np.r_[-weights, weights] * per / self.nobs)
            for rows, _, weights in people.by_arm
        ]

        def change(z: Floats, mix: Mix) -> Floats:
            mass = sum(average_mass(structure, z, a, c.index, c.shares) for a, c in enumerate(mix))
            by_value = np.asarray(mass)[: structure.periods, 0]
            return np.append(by_value, -by_value.sum())

        def effect(z: Floats) -> Floats:
            return change(z, [Crowd.of(structure, z, x, shares) for x, shares in sides])

        terms = [(structure.index(centre, low), -per), (structure.index(centre, high), per)]
        errors = sampling_errors(records.units, people.arm, terms, partial(change, centre))
        return self._derived(effect, level, sampling=errors)

    def marginal_effects(self, level: float = 0.95) -> Table:
        """The average effect of each variable on the probability of each true value.

        For a number it is a derivative, through every term that uses the variable. Where a term
        jumps, as `I(age >= 30)` does, it is the effect of one more. For a factor or a two-valued
        column it is the change from the first level.
        """
        structure, model = self._structure, self._model
        if not structure.n_slopes:
            raise SpecificationError("Marginal effects need a covariate, and this model has none.")
        records, parts, facts = model._checked, {}, []
        for change in changes(model._covariates, records.frame, records.units.counts):
            low, high = map(structure.outcome.scaled, (change.before, change.after))
            found = self._average_change(low, high, change.per, level)
            parts[change.name] = found.set_axis(self._values_of("true"))
            if change.is_unit_step:
                facts.append(f"The formula jumps in {change.name}, so its effect is of one more.")
        frame = pd.concat(parts, names=["variable", "value"]).reset_index()
        title = f"Average marginal effects on the true value, with {level * 100:g}% intervals"
        if not structure.is_bounded:
            facts.append(f"The last value stands for {structure.censor} or more.")
        return Table._of(frame, title, facts)

    def impute(self, m: int = 20, seed: Seed = None) -> pd.DataFrame:
        """`m` draws of each record's true value, as columns; combine analyses with `hb.pool`.

        Each column has its own draw of the parameters. A row with `counts` is repeated once for
        each person. Censored records are completed too, and `censor` stands for `censor` or more.
        A row of weight zero keeps its report.
        An analysis of the draws may use only the model's own covariates, and a warning says so.
        """
        rng, records = generator(seed), self._model._checked
        draws = [impute(records, z, rng) for z in self._plausible(whole_number("m", m, 1), rng)]
        self._warn_of_imputation()
        rows = np.arange(len(records.frame)).repeat(records.units.counts)
        frame = pd.DataFrame(
            np.column_stack(draws) + self._structure.start,
            index=records.frame.index[rows],
            columns=pd.RangeIndex(len(draws), name="imputation"),
        )
        outsiders = self._model._outsiders
        reports = outsiders.table[self._model._roles.outcome][outsiders.outside].astype(object)
        reports = pd.to_numeric(reports, errors="coerce").clip(upper=self._structure.censor)
        own = pd.DataFrame(dict.fromkeys(frame.columns, reports), columns=frame.columns)
        return outsiders.put_back(frame, rows, own, outsiders.people)

    def _keep_tables(self) -> None:
        super()._keep_tables()
        self.cutpoints()

    def _report_tables(self) -> dict[str, Table]:
        tables = super()._report_tables()
        if self._structure.n_arms > 1:
            tables |= {"shifts": self.shifts(), "incidence_effect": self.incidence_effect()}
        return tables
