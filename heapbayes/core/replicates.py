"""The one loop behind every bootstrap and resampling test."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from heapbayes.compiled.progress import progress_bar
from heapbayes.errors import ConvergenceWarning, DataError, SpecificationError, warn
from heapbayes.validate.options import whole_number
from heapbayes.validate.types import Floats, Seed

type Outcome = Floats | float | None
"""What one replicate gives. None means that it did not converge."""
type Task = Callable[[np.random.Generator], Outcome]

_BATCHES_PER_WORKER = 20
"""Enough to keep the workers evenly busy and the progress bar moving."""
_TOLERATED_FAILURES = 0.01
"""The share of replicates that may fail with only a note, and no warning."""


def generator(seed: Seed) -> np.random.Generator:
    """The random generator for what a user gave as `seed`."""
    if seed is not None and not isinstance(seed, np.random.Generator):
        seed = whole_number("seed", seed)
    return np.random.default_rng(seed)


@dataclass(frozen=True)
class Replicates:
    """The results of a run of replicates."""

    values: Floats
    """One row for each replicate that converged."""
    failed: int

    @property
    def notes(self) -> list[str]:
        if not self.failed:
            return []
        total = self.failed + len(self.values)
        return [f"{self.failed} of {total} replicates did not converge and are left out."]


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context in which BLAS has one thread.

    Our matrices are thin, so threads only cost time, and sums would depend on their number.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


def _run_batch(task: Task, entropy: int, numbers: range) -> list[Outcome]:
    results: list[Outcome] = []
    with one_blas_thread():
        for number in numbers:
            # A replicate's stream depends on its number alone, whichever worker runs it.
            rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(number,)))
            try:
                results.append(task(rng))
            except np.linalg.LinAlgError:
                results.append(None)
    return results


def replicate_number(rng: np.random.Generator) -> int:
    """Which replicate a task's generator belongs to, for tasks that are not random."""
    sequence: Any = rng.bit_generator.seed_seq
    return int(sequence.spawn_key[0])


def _batches(task: Task, entropy: int, reps: int, n_jobs: int) -> Iterator[list[Outcome]]:
    """The results of consecutive batches of replicates, in order."""
    import joblib

    backend, _ = joblib.parallel.get_active_backend()
    if n_jobs == 1 and "Dask" in type(backend).__name__:
        n_jobs = -1  # whoever set up a cluster means it to be used
    workers = max(joblib.effective_n_jobs(n_jobs), 1)
    size = math.ceil(reps / (_BATCHES_PER_WORKER * workers))
    batches = [range(first, min(first + size, reps)) for first in range(0, reps, size)]
    pool = joblib.Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1)
    yield from pool(joblib.delayed(_run_batch)(task, entropy, numbers) for numbers in batches)


def check_jobs(n_jobs: int) -> int:
    """Check what a user gave as `n_jobs`."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise SpecificationError(f"n_jobs must be a count, or -1 for all cores, not {n_jobs!r}.")
    return int(n_jobs)


@dataclass(frozen=True)
class Replication:
    """How a user asked for replicates to be run."""

    reps: int
    rng: np.random.Generator
    n_jobs: int = 1
    progress: bool = True

    @classmethod
    def checked(cls, reps: int, seed: Seed, n_jobs: int, progress: bool) -> "Replication":
        return cls(whole_number("reps", reps, 1), generator(seed), check_jobs(n_jobs), progress)

    def run(self, task: Task, label: str) -> Replicates:
        """Run the replicates, under a progress bar with this label."""
        entropy = int(self.rng.integers(2**63))
        results: list[Outcome] = []
        # Closing the batches on Ctrl-C makes joblib stop its workers.
        batches: Any = _batches(task, entropy, self.reps, self.n_jobs)
        with progress_bar(label, self.reps, self.progress) as show, closing(batches):
            for batch in batches:
                results += batch
                show(len(results))
        values = np.array([result for result in results if result is not None])
        if not len(values):
            raise DataError(
                f"None of the {self.reps} replicates converged. The model asks too much of these "
                "data: use fewer parameters, a larger m, or sample()."
            )
        replicates = Replicates(values, self.reps - len(values))
        if replicates.failed > _TOLERATED_FAILURES * self.reps:
            warn(replicates.notes[0], ConvergenceWarning)
        return replicates


def in_threads[T, R](work: Callable[[T], R], items: Iterable[T], cores: int = -1) -> Iterator[R]:
    """The result for each item in order, of work that frees Python's lock.

    Only a few items are taken at a time.
    """
    import joblib

    pool = joblib.Parallel(cores, backend="threading", return_as="generator", batch_size=1)
    return pool(map(joblib.delayed(work), items))
