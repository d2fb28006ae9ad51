"""The columns that say how a table's rows were sampled."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReplicateColumns:
    """The columns of replicate weights, and how their estimates give a variance."""

    names: tuple[str, ...]
    scale: float
    """The factor c of the variance c Σ_r (θ_r − θ)²."""
    method: str
    """In words."""

    def __str__(self) -> str:
        return f"{len(self.names):,} from {self.names[0]} to {self.names[-1]}, by {self.method}"


@dataclass(frozen=True)
class DesignColumns:
    """Each is the name of a column, or None; replicate weights have many columns."""

    weights: str | None = None
    strata: str | None = None
    cluster: str | None = None
    counts: str | None = None
    """How many people a row stands for."""
    unit: str | None = None
    """What ties together the rows of one person."""
    replicates: ReplicateColumns | None = None

    @property
    def _single_columns(self) -> dict[str, str]:
        by_argument = {"weights": self.weights, "strata": self.strata, "cluster": self.cluster}
        return {argument: name for argument, name in by_argument.items() if name is not None}

    @property
    def stated(self) -> dict[str, str]:
        """The parts of the survey's design that the user gave, each with its columns in words."""
        stated = self._single_columns
        if self.replicates is not None:
            stated["replicate weights"] = str(self.replicates)
        return stated

    @property
    def names(self) -> list[str]:
        """Every column of the survey's design."""
        names = list(self._single_columns.values())
        if self.replicates is not None:
            names += self.replicates.names
        return names

    @property
    def sampling_unit(self) -> str | None:
        """The column of what was drawn: the cluster, or else the person. None for single rows."""
        return self.unit if self.cluster is None else self.cluster

    def in_words(self) -> list[str]:
        return [f"{part}: {columns}" for part, columns in self.stated.items()]
