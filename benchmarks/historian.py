"""Time and peak memory for a year of one-minute data on 100 tags: python -m benchmarks.historian [FORM ...]"""

from __future__ import annotations

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, parquet

from rto.data.reader import read_data
from rto.data.screening import screen
from rto.data.steady_periods import steady_periods
from rto.model.sensors import Sensor

ROWS = 525_600
TAGS = [f"FI-{i:03}" for i in range(100)]
FORMS = ("wide.csv", "wide.parquet", "long.csv")
BAD_EVERY = 5000


def signal(i: int) -> np.ndarray:
    """A daily change of load, with noise. NaN marks the bad readings."""
    load = np.repeat(np.random.default_rng(1000).uniform(100, 200, 365), 1440)
    values = (load + np.random.default_rng(i).normal(size=ROWS)).round(3)
    values[i::BAD_EVERY] = np.nan
    return values


def write(path: Path) -> None:
    times = pa.array(pd.date_range("2023-01-01", periods=ROWS, freq="min", unit="s"))
    columns = (pa.array(signal(i), from_pandas=True) for i in range(len(TAGS)))
    if path.suffix == ".parquet":
        parquet.write_table(pa.table([times, *columns], ["Time", *TAGS]), path)
        return
    texts = (pc.fill_null(column.cast(pa.string()), "I/O Timeout") for column in columns)
    plain = csv.WriteOptions(quoting_style="none")
    if path.stem == "wide":
        csv.write_csv(pa.table([times, *texts], ["Time", *TAGS]), path, plain)
        return
    schema = pa.schema({"Tag": pa.string(), "Time": times.type, "Value": pa.string()})
    with csv.CSVWriter(path, schema, write_options=plain) as writer:
        for tag, text in zip(TAGS, texts, strict=True):
            writer.write(pa.table([pa.repeat(tag, ROWS), times, text], schema=schema))


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def measure(path: Path) -> dict[str, float]:
    sensors = [Sensor(tag, 1.0, range=(0, 300)) for tag in TAGS]
    start = time.process_time()
    data = read_data(path, sensors=sensors)
    read = time.process_time()
    screened = screen(data, sensors)
    done, peak = time.process_time(), peak_gb()
    periods = steady_periods(screened, sensors, key_tags=TAGS[:10])
    figures = {"read, s": read - start, "screen, s": done - read, "peak, GB": peak}
    figures |= {"periods, s": time.process_time() - done, "peak with periods, GB": peak_gb(), "periods": len(periods)}
    for i, tag in enumerate(TAGS):
        np.testing.assert_array_equal(screened.table[tag], signal(i))
    return figures


def measure_pandas(path: Path) -> dict[str, float]:
    """pandas, told the layout and the spelling of the bad readings."""
    start = time.process_time()
    if path.suffix == ".parquet":
        table = pd.read_parquet(path)
    elif path.stem == "long":
        options = {"na_values": ["I/O Timeout"], "dtype": {"Tag": pd.CategoricalDtype(TAGS)}, "chunksize": 10**6}
        chunks = pd.read_csv(path, **options)
        rows = pd.concat(chunk.assign(Time=pd.to_datetime(chunk.Time, format="ISO8601")) for chunk in chunks)
        places, times = pd.factorize(rows.Time, sort=True)
        values = np.full((len(TAGS), len(times)), np.nan)  # pivot() would need 15 GB.
        values[rows.Tag.cat.codes, places] = rows.Value
        table = pd.DataFrame(values.T, times, TAGS)
    else:
        table = pd.read_csv(path, na_values=["I/O Timeout"]).set_index("Time")
        table.index = pd.to_datetime(table.index.astype(str), format="ISO8601")
    figures = {"pandas read, s": time.process_time() - start, "pandas peak, GB": peak_gb()}
    for i, tag in enumerate(TAGS):
        np.testing.assert_allclose(table[tag], signal(i), rtol=1e-14)
    return figures


def main() -> None:
    results = {}
    # A process for each step, so that each peak is that step's own.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for form in sys.argv[1:] or FORMS:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, form)
                pool.submit(write, path).result()
                results[form] = {"file, GB": path.stat().st_size / 1e9}
                results[form] |= pool.submit(measure, path).result()
                results[form] |= pool.submit(measure_pandas, path).result()
    table = pd.DataFrame(results)
    table.loc["read and screen / pandas"] = table.loc[["read, s", "screen, s"]].sum() / table.loc["pandas read, s"]
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
