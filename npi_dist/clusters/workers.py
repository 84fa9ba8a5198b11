"""Runs tasks on any executor, with a bounded number in flight."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Workers:
    executor: Executor
    in_flight: Callable[[], int]  # asked as the run goes, since a cluster can grow

    def as_finished(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        running: set[Future[Result]] = set()
        for item in items:
            running.add(self.executor.submit(task, item))
            while len(running) >= self.in_flight():
                finished, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in finished)
        while running:
            finished, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in finished)

    def in_order(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        running: deque[Future[Result]] = deque()
        for item in items:
            running.append(self.executor.submit(task, item))
            while len(running) >= self.in_flight():
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


class _ThisThread(Executor):
    def submit(self, fn: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        future: Future[Result] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


SERIAL = Workers(_ThisThread(), lambda: 1)
