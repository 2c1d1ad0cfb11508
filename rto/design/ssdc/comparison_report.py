"""The report of a Monte Carlo comparison of designs."""

from __future__ import annotations

from pathlib import Path

from rto.design.ssdc.comparison import DesignComparison
from rto.design.ssdc.report import bars, height, opening, write
from rto.design.ssdc.simulated import Z_95
from rto.report.files import PathLike

_STEPS = {"without_error": "perfect controls", "screening": "screening", "with_error": "implementation error"}
_MOST_DESIGNS = 20


def save(result: DesignComparison, folder: PathLike) -> Path:
    page, table = opening(result, result._case.description), result.table
    page.section(
        "Ranking", "Mean lost profit over the scenarios; se is a standard error. Screening uses the first alone."
    )
    page.table(result._table())
    shown = table.head(_MOST_DESIGNS)
    with page.plot("Lost profit, with 95 % intervals.", height=height(2 * len(shown))) as (axes,):
        rows = bars(axes, shown.index)
        for place, (column, label) in enumerate(_STEPS.items(), -1):
            spread = Z_95 * shown[f"{column}_se"].fillna(0)
            axes.barh(rows + 0.27 * place, shown[column], 0.25, xerr=spread, label=label, error_kw={"linewidth": 1})
        axes.set(xlabel="lost profit", ylabel="design")
        axes.figure.legend(loc="outside upper right", ncols=3)

    steps = {"without-error": result.without_error, "screening": result.screening, "with-error": result.with_error}
    explanations = {
        "Perfect controls": "The closed loop in each scenario, with the plant exactly at its setpoints.",
        "Screening": "The plant alone, at setpoints from those runs, held by its noisy sensors.",
        "Implementation error": "The closed loop again, for the designs that passed.",
    }
    for (heading, explanation), step in zip(explanations.items(), steps.values(), strict=True):
        page.section(heading, explanation)
        page.table(step)
    return write(result, page, {"ranking": table, **steps}, folder)
