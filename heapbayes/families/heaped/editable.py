"""A heaped model as a PyMC model to read and to change, made of `Heaped` and `FrailtyHazard`.

It samples the variables of the plain model. From them it makes the labelled parameters, and from
those alone the likelihood, so that `pm.do` on any label takes effect.
"""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from heapbayes.bayes.graph import OBSERVED_NAME, dims_of, sampled_variables
from heapbayes.core.parameters import Group
from heapbayes.core.parts import Part
from heapbayes.distributions.heaped import Heaped
from heapbayes.distributions.recorded import InUnit, Weighted
from heapbayes.distributions.survival import FrailtyHazard, ProbitOrder
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.likelihood.links import Probit
from heapbayes.likelihood.predictor import Predictor
from heapbayes.parts.kernel import ValueKernel
from heapbayes.parts.values import in_unit
from heapbayes.validate.types import Floats, Tensor

_RECORD = "record"


class _Builder:
    def __init__(self, problem: HeapedProblem, model: pm.Model) -> None:
        self.problem, self.model, self.structure = problem, model, problem.structure
        self.people, values = problem.records.by_row, problem.values
        model.add_coord(_RECORD, np.arange(len(self.people.counts)))
        self.is_renumbered = bool(values.edges) or values.resolution != 1
        """Whether the distributions count periods from zero, and not in the outcome's unit."""
        self.start = 0 if self.is_renumbered else values.start
        self.labelled = self._labelled()
        if self.structure.n_groups > 1:
            self.treated = pm.Data("treated", self.people.arm, dims=_RECORD)

    def _labelled(self) -> dict[str, Tensor]:
        """By group, as vectors."""
        joint, space, structure = self.problem.joint_prior(), self.problem.space, self.structure
        sampled = sampled_variables(self.model, joint)
        whole = joint.join(pt, sampled)
        internal, found = self.problem.variables().by_group(pt, whole), dict[str, Tensor]()
        recoded = {}
        for end in structure.suffixes if structure.kernel.recoding else ():
            names = [group.name + end for group in structure.kernel.groups]
            recoded[names[0]] = pt.concatenate([internal[name] for name in names])
        for group in space.groups:
            if group.name in sampled:
                found[group.name] = sampled[group.name]
                continue
            value = internal[group.name]
            if group.name in whole:
                value = whole[group.name]
            elif group.name in recoded and structure.kernel.recoding:
                value = structure.kernel.recoding.natural(recoded[group.name], pt)[
                    : len(group.labels)
                ]
            elif group.level is not None and structure.n_slopes:
                value = group.internal(pt, value, -self._offset(found))
            elif group.unit is not None:
                value = value / np.array(group.unit)
            found[group.name] = self._named(group, value)
        return found

    def _named(self, group: Group, value: Tensor) -> Tensor:
        value = value[0] if group.keys is None else value
        return pt.atleast_1d(pm.Deterministic(group.name, value, dims=dims_of(self.model, group)))

    def _offset(self, labelled: dict[str, Tensor]) -> Tensor:
        outcome = self.structure.outcome
        return outcome.sign * pt.dot(labelled["beta"], outcome.mean)

    def _by_arm(self, part: Part, values: Callable[[dict[Group, Tensor]], Tensor]) -> Tensor:
        """A part's values; with a treatment, those of each record's arm."""
        each = [
            values({g: self.labelled[g.name + end] for g in part.groups})
            for end in self.structure.suffixes
        ]
        return pt.stack(each)[self.treated] if each[1:] else each[0]

    def _predictor(self, predictor: Predictor, name: str, x: Floats, is_centred: bool) -> Tensor:
        terms, count = [], len(predictor.covariates)
        if count:
            (slopes,) = predictor.groups
            own = (x[:count].T * predictor.spread * predictor.sign + predictor.mean).round(12)
            data = pm.Data(name, own, dims=(_RECORD, dims_of(self.model, slopes)))
            terms.append(
                pt.dot(data - predictor.mean if is_centred else data, self.labelled[slopes.name])
            )
        for part, codes in zip(predictor.intercepts, x[count:], strict=False):
            if (label := f"{part.grouping.column}_index") not in self.model.named_vars:
                pm.Data(label, codes.astype(np.int64), dims=_RECORD)
            terms.append(self.labelled[part.groups[0].name][self.model[label]])
        return predictor.sign * sum(terms[1:], terms[0]) if terms else pt.constant(0.0)

    def true_value(self) -> Tensor:
        structure = self.structure
        # A baseline without a level is stated at the mean covariates, so they are centred for it.
        is_centred = structure.baseline.groups[0].level is None and structure.n_slopes > 0

        def hazards(own: dict[Group, Tensor]) -> Tensor:
            if is_centred:
                own = {
                    g: g.internal(pt, value, self._offset(self.labelled))
                    for g, value in own.items()
                }
            return structure.baseline.values(pt, pt.concatenate(list(own.values())))

        baseline = self._by_arm(structure.baseline, hazards)
        eta = self._predictor(structure.outcome, "covariates", self.people.x, is_centred)
        if isinstance(structure.link, Probit):
            return ProbitOrder.dist(baseline, eta, self.start)
        variance = (
            structure.link.variance if structure.frailty is None else self.model["frailty_var"]
        )
        return FrailtyHazard.dist(baseline, eta, variance, self.start)

    def report(self) -> Tensor:
        structure, kernel = self.structure, self.structure.kernel
        assert isinstance(kernel, ValueKernel)
        if not kernel.groups:
            return self.true_value()

        def chances(own: dict[Group, Tensor]) -> Tensor:
            params = pt.concatenate(list(own.values()))
            return kernel.values(
                pt, kernel.recoding.internal(params, pt) if kernel.recoding else params
            )

        x = self.people.x[structure.outcome.rows :]
        return Heaped.dist(
            self.true_value(),
            destinations=kernel.destinations + self.start,
            chances=self._by_arm(kernel, chances),
            start=self.start,
            shift=self._predictor(structure.rounding, "rounding_covariates", x, True),
        )

    def observe(self) -> None:
        records, structure, report = self.problem.records, self.structure, self.report()
        period, ended = records.observations.lowest, records.observations.kind
        upper: Tensor = self.start + structure.periods
        if self.problem.specification.event is not None:
            limits = self.start + np.where(ended, structure.periods, period)
            upper = pm.Data("censored_at", limits, dims=_RECORD)
        wrappers, value = [(pm.Censored, {"lower": None, "upper": upper})], self.start + period
        if self.is_renumbered:
            shown = in_unit(structure.typical, structure.values.resolution)
            wrappers, value = [*wrappers, (InUnit, {"values": shown})], shown[period]
        weight: Tensor = 1.0
        if (self.people.totals != 1).any():
            weight = pm.Data("weight", self.people.totals, dims=_RECORD)
            wrappers.append((Weighted, {"weight": weight}))
        if records.observations.entry is not None:
            entry = pm.Data("entry", self.start + records.observations.entry, dims=_RECORD)
            entered = pm.logccdf(report, entry - 1, warn_rvs=False)
            pm.Potential("delayed_entry", -weight * entered, dims=_RECORD)
        *inner, (kind, own) = wrappers
        for wrapper, arguments in inner:
            report = wrapper.dist(report, **arguments)
        reports = pm.Data("reports", value, dims=_RECORD)
        kind(OBSERVED_NAME, report, **own, observed=reports, dims=_RECORD)


def editable_model(problem: HeapedProblem) -> pm.Model:
    with pm.Model() as model:
        _Builder(problem, model).observe()
    return model
