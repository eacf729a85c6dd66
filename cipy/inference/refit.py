"""Bootstrap draws that solve the estimator again under random weights."""

import sys
import time
import uuid
import warnings
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import cloudpickle
import joblib
import numpy as np
from tqdm import tqdm

from cipy._typing import Array, Parameters
from cipy.errors import CipyError, CipyWarning
from cipy.formula.design import Design
from cipy.inference.estimator import Estimator
from cipy.numerics.noise import Noise
from cipy.numerics.threads import one_thread

#: A draw's solution and its eager functionals; or why it failed.
Refit = tuple[Parameters, dict[str, Array]] | str

#: Starting workers takes a second or two, so shorter bootstraps stay in this process.
_WORTH_WORKERS = 6.0
_TASK_SECONDS = 0.25


def draw_weights(design: Design, kind: str, seed: int, number: int) -> Array:
    """The row weights of one draw: exponential or multinomial, by unit, times sampling weights."""
    count = design.nunits
    uniform = Noise(seed, 1, number).uniform(count)
    if kind == "weighted":
        factors = -np.log(uniform)
    else:
        factors = np.bincount((uniform * count).astype(np.int64), minlength=count)
    weights = design.weights * factors[design.units]
    return weights / weights.mean()


@dataclass(frozen=True)
class _Job:
    estimator: Estimator
    start: Parameters
    kind: str
    seed: int

    def run(self, numbers: Sequence[int]) -> list[Refit]:
        with one_thread():
            return [self._refit(number) for number in numbers]

    def _refit(self, number: int) -> Refit:
        estimator = self.estimator
        weights = draw_weights(estimator.design, self.kind, self.seed, number)
        try:
            solved = estimator.solve(weights, self.start, Noise(self.seed, 2, number))
            return solved, {
                name: estimator.evaluate(name, solved, weights, estimator.headline)
                for name in estimator.eager
            }
        except (CipyError, np.linalg.LinAlgError) as error:
            return str(error)


_received: dict[str, _Job] = {}


def _work(token: str, payload: Array, numbers: Sequence[int]) -> list[Refit]:
    """Run draws in a worker, which unpacks each job once."""
    job = _received.get(token)
    if job is None:
        _received.clear()
        job = _received[token] = cloudpickle.loads(payload.tobytes())
    return job.run(numbers)


def _shared(job: _Job, token: str, backend: Any) -> Any:
    """The job as bytes that reach each worker once.

    Local workers map a large array from one file. On Dask it is a task's result and not scattered
    data, so that the scheduler can make it again if the workers that hold it are lost.
    """
    data = cloudpickle.dumps(job)
    if not hasattr(backend, "client"):
        return np.frombuffer(data, dtype=np.uint8)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return backend.client.submit(np.frombuffer, data, np.uint8, key=f"cipy-design-{token}")


def _batches(job: _Job, reps: int, n_jobs: int | None) -> Generator[list[Refit], None, None]:
    """Every draw, in order."""
    began = time.perf_counter()
    yield job.run([0])
    seconds = time.perf_counter() - began
    backend, configured = joblib.parallel.get_active_backend()
    if n_jobs is None and configured is None and type(backend).__name__ == "LokyBackend":
        n_jobs = -1 if seconds * reps > _WORTH_WORKERS else 1
    workers = joblib.effective_n_jobs(n_jobs)
    size = int(np.clip(_TASK_SECONDS / seconds, 1, max(reps // (8 * workers), 1)))
    tasks = [range(first, min(first + size, reps)) for first in range(1, reps, size)]
    if workers == 1:
        yield from map(job.run, tasks)
        return
    token = uuid.uuid4().hex
    payload = _shared(job, token, backend)
    streams = getattr(backend, "supports_return_generator", False)
    parallel = joblib.Parallel(n_jobs, batch_size=1, return_as="generator" if streams else "list")
    yield from parallel(joblib.delayed(_work)(token, payload, task) for task in tasks)


def refit(
    estimator: Estimator,
    start: Parameters,
    kind: str,
    reps: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | str,
) -> list[Refit]:
    """Solve ``reps`` times. A draw depends on the seed and its number, not on who runs it."""
    refits: list[Refit] = []
    delay = 2.0 if progress == "auto" else 0.0
    bar = tqdm(
        total=reps,
        desc="Bootstrap",
        unit="draw",
        leave=False,
        delay=delay,
        disable=_hidden(progress),
    )
    batches = _batches(_Job(estimator, start, kind, seed), reps, n_jobs)
    # Closing the generator on an interrupt makes joblib end its workers.
    with bar, warnings.catch_warnings(), closing(batches):
        warnings.simplefilter("ignore", CipyWarning)
        warnings.filterwarnings("ignore", ".* tasks .*", module="joblib")
        for batch in batches:
            refits += batch
            bar.update(len(batch))
    return refits


def _hidden(progress: bool | str) -> bool:
    """By default the bar shows in terminals and notebooks, and stays out of log files."""
    if progress != "auto":
        return not progress
    return not ("ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()))
