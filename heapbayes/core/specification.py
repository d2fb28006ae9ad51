"""A model's arguments as one frozen object. Each family adds a field for each of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

from heapbayes.coding.codes import Recode, read_recode
from heapbayes.core.priors import Prior, read_priors
from heapbayes.core.replicate_weights import ReplicateWeights, replicate_columns
from heapbayes.errors import SpecificationError
from heapbayes.formula.formula import Formula
from heapbayes.survey.columns import DesignColumns


@dataclass(frozen=True, kw_only=True)
class Specification:
    """What the user asked for, in the user's own names and units. The data never change it.

    A field's default also serves a saved file that was written before that argument existed.
    """

    formula: str
    priors: Mapping[str, Prior]
    recode: Recode
    weights: str | None = None
    strata: str | None = None
    cluster: str | None = None
    replicate_weights: ReplicateWeights | None = None

    takes_groups: ClassVar[bool] = False
    """Whether its formula may have varying intercepts."""

    @classmethod
    def read(cls, formula: str, priors: Any = None, recode: Any = None, **arguments: Any) -> Self:
        """From a constructor's keywords or a saved file's, with every check that needs no data."""
        return cls.unchecked(formula, priors, recode, **arguments).checked()

    @classmethod
    def unchecked(
        cls, formula: str, priors: Any = None, recode: Any = None, **arguments: Any
    ) -> Self:
        """With the arguments that every family shares read, and the family's own as they came."""
        specification = cls(
            formula=formula, priors=read_priors(priors), recode=read_recode(recode), **arguments
        )
        specification._check_replicate_weights()
        return specification

    def _check_replicate_weights(self) -> None:
        """Refuse replicate weights that do not go with the rest of the design."""
        replicates: object = self.replicate_weights
        if replicates is None:
            return
        if not isinstance(replicates, ReplicateWeights):
            raise SpecificationError(
                "replicate_weights needs the columns and the method, as in "
                'hb.ReplicateWeights("PWGTP1-PWGTP80", "sdr"). In a model file, write '
                '{ kind = "ReplicateWeights", columns = "PWGTP1-PWGTP80", method = "sdr" }.'
            )
        if self.strata is not None or self.cluster is not None:
            raise SpecificationError(
                "Replicate weights already allow for the survey's strata and clusters. Give "
                "either replicate_weights=, or strata= and cluster=."
            )
        if self.weights is None:
            raise SpecificationError(
                "Replicate weights give only the errors. Name the full sample's weight, which "
                "gives the estimates, as weights=."
            )
        if self.weights in replicate_columns(replicates).names:
            raise SpecificationError(
                f"{self.weights!r} is the full sample's weight, and so no replicate. Leave it out "
                "of replicate_weights."
            )

    def checked(self) -> Self:
        """A copy with each field in its standard form. A family refuses bad arguments here."""
        return self

    @cached_property
    def parsed_formula(self) -> Formula:
        return Formula(self.formula, with_groups=self.takes_groups)

    @property
    def design_columns(self) -> DesignColumns:
        """The survey's design. A family adds its column of counts or of people."""
        replicates = None
        if self.replicate_weights is not None:
            replicates = replicate_columns(self.replicate_weights)
        return DesignColumns(self.weights, self.strata, self.cluster, replicates=replicates)

    def with_priors(self, priors: Mapping[str, Prior]) -> Self:
        """With these priors laid over the present ones."""
        return replace(self, priors={**self.priors, **read_priors(priors)})

    def arguments(self) -> dict[str, Any]:
        """The keywords from which `read` makes it again."""
        arguments = {field.name: getattr(self, field.name) for field in fields(self)}
        if self.replicate_weights is None:
            del arguments["replicate_weights"]  # so that other designs' files keep their keys
        return arguments
