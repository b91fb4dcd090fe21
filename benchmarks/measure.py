"""What the benchmarks share: a stopwatch, and Markdown tables."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

Value = TypeVar("Value")


def seconds(work: Callable[[], Value], repeats: int = 1) -> tuple[float, Value]:
    """The least wall-clock time of `repeats` calls, and the last call's value."""
    times = []
    for _ in range(repeats):
        value = None  # Frees the last call's memory for this one.
        began = time.perf_counter()
        value = work()
        times.append(time.perf_counter() - began)
    return min(times), value


def print_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Each row is printed as soon as `rows` yields it."""
    print(f"\n### {title}\n\n| {' | '.join(headers)} |\n|{'---|' * len(headers)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
