"""How much less the optimum scatters than under crude sampling: on Tilke's book, and on 200 generated bonds."""

from collections.abc import Iterator

import cvar_opt as co
from benchmarks.measure import print_table
from benchmarks.small_books import uneven_table

_FIGURES = {"cvar": "CVaR", "weights": "Weights"}
_TILKE_TARGETS = {
    "glasserman-li": {"cvar": "about 354", "weights": "about 448"},
    "adaptive": dict.fromkeys(_FIGURES, "2,000 on the error; goal 20,000"),
}


def gains(result: co.StudyResult, targets: dict[str, dict[str, str]]) -> Iterator[list[str]]:
    crude = result.samplers["crude"]
    for name, found in result.samplers.items():
        for key, figure in _FIGURES.items() if found is not crude else ():
            low, high = found.ratio_interval[key]
            error = found.mean_squared_error and f"{crude.variance[key] / found.mean_squared_error[key]:,.0f}"
            yield [
                name,
                figure,
                f"{crude.variance[key]:.4g}",
                f"{found.ratio[key]:,.0f} ({low:,.0f} to {high:,.0f})",
                error or "",
                f"{found.ratio[key] * crude.seconds / found.seconds:,.0f}",
                targets.get(name, {}).get(key, ""),
            ]


def report(book: str, result: co.StudyResult, targets: dict[str, dict[str, str]]) -> None:
    print_table(
        f"{book}: gain on crude sampling, {result.repetitions} repetitions of {result.samples:,} scenarios",
        ["Sampler", "Figure", "Crude variance", "In variance", "In mean squared error", "In variance × time", "Target"],
        gains(result, targets),
    )
    print("\nMean CVaR:", ", ".join(f"{name} {found.mean['cvar']:.2f}" for name, found in result.samplers.items()))


def main() -> None:
    co.study(repetitions=4)  # Loading the kernels would count toward the first sampler's time.
    report("Tilke's book", co.study(repetitions=200), _TILKE_TARGETS)
    report("200 uneven bonds", co.study(co.GaussianCopula(co.Portfolio(uneven_table(200, 0))), repetitions=50), {})
