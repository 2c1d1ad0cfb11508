"""Where finished chunks are kept: in memory, or in a folder from which a sweep can resume."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from rto.batch.outside import Outside
from rto.report.files import replacing
from solvers.errors import InputError

_MARK, _OUTSIDE = b"rto-sweep", b"rto-outside"


class Memory:
    def __init__(self) -> None:
        self._tables: dict[int, pa.Table] = {}

    def write(self, number: int, table: pa.Table) -> None:
        self._tables[number] = table

    def schema(self, number: int) -> pa.Schema:
        return self._tables[number].schema

    def read(self, number: int, columns: list[str]) -> pa.Table:
        table = self._tables[number]
        present = set(table.schema.names)
        return table.select([name for name in columns if name in present])


class Folder:
    """A Parquet file for each finished chunk.

    Args:
        path: where the files are.
        mark: a code that each of them carries, so that two sweeps which were started on one folder at once cannot mix.
    """

    def __init__(self, path: Path, mark: str) -> None:
        self.path, self.mark = path, mark

    def files(self) -> list[Path]:
        return sorted(self.path.glob("[0-9]*.parquet"))

    def finished(self) -> tuple[dict[int, int], Outside]:
        """How many rows each chunk has, by its number, and what they read. A damaged file does not count."""
        counts, outside = {}, Outside()
        for file in self.files():
            try:
                with pq.ParquetFile(file, page_checksum_verification=True) as chunk:
                    if self._is_ours(chunk):
                        read = Outside.from_data(json.loads(chunk.schema_arrow.metadata.get(_OUTSIDE, "{}")))
                        counts[int(file.stem)] = len(chunk.read(use_threads=False))
                        outside.add(read)
            except (OSError, ValueError, pa.ArrowException):
                continue
        return counts, outside

    def write(self, number: int, table: pa.Table, outside: Outside) -> None:
        texts = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
        table = table.replace_schema_metadata({_MARK: self.mark, _OUTSIDE: json.dumps(outside.to_data())})
        with replacing(self._file(number)) as temporary:
            pq.write_table(table, temporary, use_dictionary=texts, write_statistics=False, write_page_checksum=True)

    def schema(self, number: int) -> pa.Schema:
        with self._open(number) as chunk:
            return chunk.schema_arrow.remove_metadata()

    def read(self, number: int, columns: list[str]) -> pa.Table:
        wanted = set(columns)
        with self._open(number) as chunk:
            # By position, because Parquet takes a dot in a name for a path.
            positions = [i for i, name in enumerate(chunk.schema_arrow.names) if name in wanted]
            return chunk.reader.read_all(column_indices=positions, use_threads=False)

    @contextmanager
    def _open(self, number: int) -> Iterator[pq.ParquetFile]:
        try:
            with pq.ParquetFile(self._file(number)) as chunk:
                if not self._is_ours(chunk):
                    raise OSError("another sweep has written it")
                yield chunk
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"Cannot read {self._file(number)}: {error}. Run the sweep again to replace it.") from None

    def _is_ours(self, chunk: pq.ParquetFile) -> bool:
        return (chunk.schema_arrow.metadata or {}).get(_MARK) == self.mark.encode()

    def _file(self, number: int) -> Path:
        return self.path / f"{number:08}.parquet"
