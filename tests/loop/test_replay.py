"""Replays of history as historians and laboratories keep it."""

import numpy as np
import pandas as pd
import pytest

import rto
from tests.loop.toys import blender

TIMES = pd.date_range("2024-03-14", periods=1440, freq="min", name="Time")
LOAD = pd.Series(np.repeat([2.0, 5, 3, 6], 360), TIMES)


def export():
    """u and d are stored on change. y = 3 u is sampled every six hours, and reported four hours later."""
    results = (3 * LOAD[210::360]).shift(4, "h")
    stored = {"u": LOAD[::360], "d": 0 * LOAD.iloc[[0, -1]], "y": results[: TIMES[-1]]}
    return pd.concat(stored, names=["Tag"]).rename("Value").reset_index()


def test_a_late_result_is_fitted_to_the_load_at_which_it_was_sampled():
    run = rto.Loop(blender("4h"), plant=rto.ReplayPlant(export(), every=60)).run()
    assert len(run.table) == 24
    assert run.table["k"].dropna().tolist() == pytest.approx([3] * 3)


def test_a_study_can_say_how_its_file_is_read(tmp_path):
    (tmp_path / "plant.csv").write_text("u;d;y\n2;0;6,000\n")
    data = {"path": tmp_path / "plant.csv"}
    with pytest.raises(rto.InputError, match="decimal="):
        rto.Loop(blender(), plant={"name": "replay", "data": data})
    run = rto.Loop(blender(), plant={"name": "replay", "data": data | {"decimal": ","}}).run()
    assert run.table["k"].tolist() == pytest.approx([3])
