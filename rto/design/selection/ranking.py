"""Put every set of parameters in order, and say why each stands where it does."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from rto.design.selection.measures import Gains
from rto.design.selection.point import ScaledPoint, columns
from solvers.errors import listing
from solvers.linalg.blocks import column_blocks

OK, INTERACTING, SINGULAR = "ok", "interacting", "singular"
_LARGE_RGA = 10.0
_LARGE_DCN = 30.0
_WORST = ("rga", "rdg", "dcn", "condition", "fisher_condition")


def label(names: Sequence[str]) -> str:
    return ", ".join(names)


def ranking(
    points: Mapping[str, ScaledPoint], sources: Sequence[str], count: int, sizes: Sequence[int]
) -> pd.DataFrame:
    """A row for each set of these sizes among the first `count` sources, best first."""
    first = next(iter(points.values()))
    numbers_per_set = len(sources) * max(len(sources), *first.gains.shape) * len(points)
    rows: list[dict[str, Any]] = []
    for size in sizes:
        sets = np.array(list(combinations(range(count), size)))
        for block in column_blocks(len(sets), numbers_per_set):
            rows += _rows(points, sources, sets[block])
    table = pd.DataFrame(rows).set_index("parameters")
    singular = table["status"] == SINGULAR
    table.loc[singular, table.columns.difference(["size", "rank", "pooled_sigma", "status", "reason"])] = np.nan
    if first.optimum is None:
        keys = [_rounded(table["dcn"]), _rounded(table["offset"] ** 2 + table["size"]), table["status"] != OK]
    else:
        keys = [table["size"], _rounded(table["loss"])]
    return table.iloc[np.lexsort([*keys, singular])]


def _rounded(values: pd.Series) -> list[float]:
    """Round-off must not break a tie."""
    return [float(f"{value:.6g}") for value in values.fillna(np.inf)]


def _rows(points: Mapping[str, ScaledPoint], sources: Sequence[str], sets: np.ndarray) -> Iterator[dict[str, Any]]:
    each = [point.measures(sets) for point in points.values()]
    found = {name: np.array([measures[name] for measures in each]) for name in each[0]}
    figures = {"size": np.full(len(sets), sets.shape[1]), "rank": found["rank"].min(axis=0)}
    if economic := "biases" in found:
        biases = found["biases"].mean(axis=0)
        parts = {"bias_loss": biases.sum(axis=1), **{k: found[k].mean(axis=0) for k in ("noise_loss", "back_off_loss")}}
        figures |= {"loss": np.sum(list(parts.values()), axis=0), **parts}
    offsets, sigmas = found["offsets"].max(axis=0), found["sigmas"].max(axis=0)
    figures |= {"offset": np.linalg.norm(found["offsets"], axis=2).max(axis=0), "sigma": sigmas.max(axis=1)}
    figures |= {name: np.fmax.reduce(found[name], axis=0) for name in _WORST}
    figures["fisher_log_det"] = found["fisher_log_det"].min(axis=0)
    flipped = np.zeros((len(points), len(sets)), dtype=bool)
    if len(points) > 1:
        pooled = np.asarray(np.linalg.qr(np.vstack([point.information for point in points.values()]), mode="r"))
        figures["pooled_sigma"] = Gains(columns(pooled, sets)).sigmas.max(axis=1)
        flipped = _flipped(list(points.values()), sets)

    names, dcns = np.array(sources, dtype=object), np.nan_to_num(np.fmax.reduce(found["dcns"], axis=0))
    places = np.array(list(points), dtype=object)
    for i, chosen in enumerate(sets):
        row = {"parameters": label(names[chosen]), **{name: values[i] for name, values in figures.items()}}
        if (lost := found["rank"][:, i] < len(chosen)).any():
            where = "" if lost.all() else f" at {listing(places[lost])}"
            reason = _singular(names[chosen][found["null"][:, i].any(axis=0)], where, row)
            yield {**row, "status": SINGULAR, "reason": reason}
            continue
        reasons = []
        if row["rga"] > _LARGE_RGA:
            reasons.append(f"The parameters have nearly the same effect (RGA {row['rga']:.3g}).")
        if flipped[:, i].any():
            reasons.append(f"The gains change sign between {places[0]} and {listing(places[flipped[:, i]])}.")
        status = INTERACTING if reasons else OK
        if economic:
            reasons.append(_main_loss(row, names[biases[i].argmax()]))
        elif row["offset"] > 0:
            reasons.append(
                f"A change in {names[offsets[i].argmax()]} leaves an offset of {offsets[i].max():.3g} sigma."
            )
        else:
            reasons.append("It follows every change without offset.")
        if row["sigma"] > 1:
            reasons.append(f"Noise moves {names[chosen[sigmas[i].argmax()]]} by {row['sigma']:.3g} times its scale.")
        if row["dcn"] > _LARGE_DCN:
            reasons.append(f"A change in {names[dcns[i].argmax()]} is hard to follow (DCN {row['dcn']:.3g}).")
        yield {**row, "status": status, "reason": " ".join(reasons)}


def _flipped(points: Sequence[ScaledPoint], sets: np.ndarray) -> np.ndarray:
    """Whether the gains at each point have the other orientation than at the first. In between they are singular."""
    inverse = np.nan_to_num(Gains(columns(points[0].gains, sets)).inverse)
    return np.array([np.linalg.slogdet(inverse @ columns(point.gains, sets))[0] < 0 for point in points])


def _singular(tangled: Sequence[str], where: str, row: Mapping[str, Any]) -> str:
    fault = f"cannot tell {listing(tangled)} apart" if len(tangled) > 1 else f"do not see {listing(tangled)}"
    remedy = " Records from all the points together would do." if row.get("pooled_sigma", np.nan) < 1 else ""
    return f"The sensors {fault}{where} (rank {row['rank']} of {row['size']}).{remedy}"


def _main_loss(row: Mapping[str, Any], worst: str) -> str:
    if not row["loss"]:
        return "Nothing is lost."
    causes = {
        "bias_loss": f"changes that it cannot follow, above all in {worst}",
        "noise_loss": "noise",
        "back_off_loss": "backing off from the active limits",
    }
    part = max(causes, key=row.__getitem__)
    return f"{100 * row[part] / row['loss']:.0f} % of the loss is from {causes[part]}."
