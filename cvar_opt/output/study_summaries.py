"""The tables of a variance study."""

import numpy as np

from cvar_opt.jobs.study.repeat import StudyResult
from cvar_opt.output.formats import Money, number
from cvar_opt.output.summaries import ONE_ERROR, Summary

_STUDIED = {"cvar": "CVaR", "var": "VaR", "weights": "Weights"}


def study_tables(result: StudyResult) -> list[Summary]:
    """Variances and their ratios, as in Tilke's Table 2, then means, bias and cost."""
    printed = result.printed or {}
    header = ["Sampler", *_STUDIED.values()]
    variances = []
    ratios = []
    means = []
    errors = []
    for name, found in result.samplers.items():
        variances.append([name, *(number(found.variance[key]) for key in _STUDIED)])
        if name in printed:
            variances.append(["  printed", *(number(printed[name][key], 6) for key in _STUDIED)])
        if found.ratio and found.ratio_interval:
            ratios.append([name, *(_ratio(found.ratio[key], found.ratio_interval[key]) for key in _STUDIED)])
            if name in printed:
                quotients = (printed["crude"][key] / printed[name][key] for key in _STUDIED)
                ratios.append(["  printed", *(number(quotient, 3) for quotient in quotients)])
        money = Money(found.mean["cvar"])
        stderr = {key: np.sqrt(found.variance[key] / len(found.cvar)) for key in ("cvar", "var")}
        cells = [money.with_error(found.mean[key], stderr[key]) for key in stderr]
        means.append([name, *cells, f"{found.seconds:,.1f}"])
        if found.bias and found.mean_squared_error:
            errors.append([name, *(number(found.bias[key], 3) for key in _STUDIED)])
            errors.append(["  mean squared error", *(number(found.mean_squared_error[key]) for key in _STUDIED)])
    if result.exact:
        money = Money(result.exact.cvar)
        means.append(["exact", money(result.exact.cvar), money(result.exact.var), ""])
    runs = f"{result.repetitions:,} repetitions of {result.samples:,} scenarios"
    return [
        Summary(f"Variance over {runs}", header, variances, "Weights: summed over the multiples of all positions."),
        Summary("Crude variance over each sampler's, with 95% intervals", header, ratios),
        Summary("Mean optimum", [*header[:3], "Seconds"], means, f"{ONE_ERROR} Seconds are processor time."),
        Summary("Bias against the exact optimum", header, errors, "The weights' bias is a distance." if errors else ""),
    ]


def _ratio(ratio: float, interval: tuple[float, float]) -> str:
    if not np.isfinite(ratio):
        return "no scatter"
    low, high = (number(end, 3) for end in interval)
    return f"{number(ratio, 3)} ({low} to {high})" if ratio else "0"
