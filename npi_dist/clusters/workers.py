"""What the driver asks of workers, and a bounded stream of tasks over them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from npi_dist.clusters.handles import Handle
from npi_dist.errors import RunError

Item = TypeVar("Item")
Result = TypeVar("Result")
Task = Any  # whatever `submit` returns
Watch = Callable[[], None]  # called often while waiting; it raises to stop the run

_TICK_SECONDS = 0.25


class SchedulerLostError(RunError):
    pass


class Workers(ABC):
    threads = 1  # at work, as of the last `tend`
    elsewhere = False  # in other processes, which may not see the store or share our versions
    jobs: Handle | None = None  # that hold them in a queue

    @abstractmethod
    def submit(self, function: Callable[..., Any], *arguments: Any) -> Task:
        """An argument may be an earlier task, and stands for its result."""

    @abstractmethod
    def when_done(self, task: Task, notify: Callable[[Task], None]) -> None: ...

    @abstractmethod
    def result(self, task: Task) -> Any: ...

    @abstractmethod
    def tend(self) -> None:
        """Count the workers and replace lost ones. Raise RunError if the work cannot go on."""

    def wait(self, task: Task, watch: Watch) -> Any:
        finished: SimpleQueue[Task] = SimpleQueue()
        self.when_done(task, finished.put)
        return self.result(_next_finished(self, finished, watch))


class ThisThread(Workers):
    """A task is its own result."""

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Task:
        return function(*arguments)

    def when_done(self, task: Task, notify: Callable[[Task], None]) -> None:
        notify(task)

    def result(self, task: Task) -> Any:
        return task

    def tend(self) -> None:
        return


def as_finished(
    workers: Workers, function: Callable[[Item], Result], items: Iterable[Item], watch: Watch
) -> Iterator[Result]:
    """Results in any order. Two tasks a thread are in flight, so that the next is always at hand.

    A finished task is dropped at once: Dask would otherwise run it again if its worker died.
    """
    finished: SimpleQueue[Task] = SimpleQueue()
    in_flight = 0
    for item in items:
        workers.when_done(workers.submit(function, item), finished.put)
        in_flight += 1
        while in_flight >= 2 * max(1, workers.threads) or not finished.empty():
            yield workers.result(_next_finished(workers, finished, watch))
            in_flight -= 1
    for _ in range(in_flight):
        yield workers.result(_next_finished(workers, finished, watch))


def _next_finished(workers: Workers, finished: SimpleQueue[Task], watch: Watch) -> Task:
    while True:
        workers.tend()
        watch()
        try:
            return finished.get(timeout=_TICK_SECONDS)
        except Empty:
            continue
