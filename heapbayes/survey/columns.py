"""The columns that say how a table's rows were sampled."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DesignColumns:
    """Each is the name of a column, or None."""

    weights: str | None = None
    strata: str | None = None
    cluster: str | None = None
    counts: str | None = None
    """How many people a row stands for."""
    unit: str | None = None
    """What ties together the rows of one person."""

    @property
    def stated(self) -> dict[str, str]:
        """The columns of the survey's design that the user gave, by the name of their argument."""
        by_argument = {"weights": self.weights, "strata": self.strata, "cluster": self.cluster}
        return {argument: name for argument, name in by_argument.items() if name is not None}

    @property
    def names(self) -> list[str]:
        return list(self.stated.values())

    @property
    def sampling_unit(self) -> str | None:
        """The column of what was drawn: the cluster, or else the person. None for single rows."""
        return self.unit if self.cluster is None else self.cluster

    def in_words(self) -> list[str]:
        return [f"{argument}: {name}" for argument, name in self.stated.items()]
