"""Where finished chunks are kept: in memory, or in a folder from which a sweep can resume."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from rto.batch.digest import digest
from rto.report.files import PathLike, as_folder, make_folder, replacing, write_json
from solvers.errors import InputError, listing

FORMAT, VERSION = "rto-sweep", 1


class ChangedSettings(InputError):
    """A folder holds another sweep than the one asked for."""


class Memory:
    def __init__(self) -> None:
        self._tables: dict[int, pa.Table] = {}

    def done(self) -> dict[int, int]:
        """How many rows each finished chunk has, by its number."""
        return {number: len(table) for number, table in self._tables.items()}

    def write(self, number: int, table: pa.Table) -> None:
        self._tables[number] = table

    def schema(self, number: int) -> pa.Schema:
        return self._tables[number].schema

    def read(self, number: int, columns: list[str]) -> pa.Table:
        table = self._tables[number]
        present = set(table.schema.names)
        return table.select([name for name in columns if name in present])


class Folder:
    """`sweep.json` says what is swept, and `chunks/` holds a Parquet file for each finished chunk.

    Args:
        path: a new folder, or that of an earlier run of the same sweep.
        settings: all that the results depend on, by a name for messages.
    """

    def __init__(self, path: PathLike, settings: Mapping[str, Any]) -> None:
        self.path = as_folder(path).absolute()
        self._chunks, manifest = self.path / "chunks", self.path / "sweep.json"
        digests = {name.strip("_").replace("_", " "): digest(value) for name, value in settings.items()}
        # Each chunk carries this, so two sweeps that were started on one folder at once cannot mix.
        self._mark = {FORMAT.encode(): digest(digests).encode()}
        stored = _stored_settings(manifest) if manifest.exists() else None
        if stored == digests:
            return
        if any(self._chunks.glob("*.parquet")):
            if stored is None:
                raise InputError(f"{path} has chunks but no sweep.json to say what they are. Choose another folder.")
            changed = [name for name in digests | stored if digests.get(name) != stored.get(name)]
            raise ChangedSettings(
                f"{path} holds a sweep with other settings. Changed: {listing(changed)}. Resume it as it was, or "
                "choose another folder."
            )
        make_folder(path)
        write_json({"format": FORMAT, "version": VERSION, "rto": version("pyomo-rto"), "settings": digests}, manifest)

    def done(self) -> dict[int, int]:
        """How many rows each finished chunk has, by its number. A damaged file does not count, and so is done again."""
        counts = {}
        for file in self._chunks.glob("[0-9]*.parquet"):
            try:
                with pq.ParquetFile(file, page_checksum_verification=True) as chunk:
                    if chunk.schema_arrow.metadata == self._mark:
                        counts[int(file.stem)] = len(chunk.read(use_threads=False))
            except (OSError, ValueError, pa.ArrowException):
                continue
        return counts

    def write(self, number: int, table: pa.Table) -> None:
        texts = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
        table = table.replace_schema_metadata(self._mark)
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
                if chunk.schema_arrow.metadata != self._mark:
                    raise OSError("another sweep has written it")
                yield chunk
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"Cannot read {self._file(number)}: {error}. Run the sweep again to replace it.") from None

    def _file(self, number: int) -> Path:
        return self._chunks / f"{number:08}.parquet"


def discard(path: Path) -> None:
    """Remove a stored sweep, and no other file."""
    if (manifest := path / "sweep.json").exists():
        _stored_settings(manifest)
        written = [path / name for name in ("table.csv", "table.parquet", "report.html")]
        for file in (*(path / "chunks").glob("[0-9]*.parquet"), *written, manifest):
            file.unlink(missing_ok=True)


def _stored_settings(manifest: Path) -> dict[str, str]:
    try:
        document = json.loads(manifest.read_text(encoding="utf-8"))
        is_ours, is_newer = document["format"] == FORMAT, document["version"] > VERSION
        settings = {} if is_newer else dict(document["settings"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        is_ours = False
    if not is_ours:
        raise InputError(f"{manifest} is damaged, or does not describe a sweep. Choose another folder.")
    if is_newer:
        raise InputError(
            f"{manifest} has version {document['version']} of the sweep format, and this pyomo-rto reads up to "
            f"version {VERSION}. Upgrade pyomo-rto."
        )
    return settings
