import math

import numpy as np
import pytest

from solvers.machine import llvm
from solvers.machine.layout import Bytes, Floats, Ints, in_python
from solvers.machine.record import Record, entry

LIMIT = 3


class Cell(Record):
    weight: float

    def __init__(self, weight):
        super().__init__()
        self.weight = weight


class Sample(Record):
    numbers: Floats
    counts: Ints
    signs: Bytes
    cells: list[Cell]
    calls: int
    is_tired: bool

    @entry
    def mix(self, a: float, b: float) -> float:
        total = 0.0
        for k in range(0, len(self.numbers), 2):
            if k == 2:
                continue
            total += clipped(self.numbers[k], a, b) * self.signs[k] / 3
        for cell in self.cells:
            if not 0 < cell.weight <= LIMIT:
                break
            total -= math.sqrt(cell.weight)
        low, high = a, b
        low, high = high, low
        self.counts[:] = 7
        self.counts[1] += (a != b) + (a < b or b < a)
        self.is_tired = a > 0 and b > 0
        return total + (abs(low) if self.is_tired else -high)

    @entry
    def count_to(self, stop: int) -> bool:
        while self.calls < stop:
            self._count()
        return self.is_tired

    @in_python
    def _count(self) -> None:
        self.calls += 1
        if self.calls == 5:
            raise KeyboardInterrupt


class Unsupported(Record):
    @entry
    def listing(self) -> int:
        return len([1, 2])


def clipped(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def sample():
    made = Sample()
    made.numbers, made.counts, made.signs = [1.5, 0, 9, 0, math.nan, 0, -4], [0, 0, 0], [-1, 0, 1, 0, 1, 0, -1]
    made.cells = [Cell(2.0), Cell(5.0), Cell(1.0)]
    return made


@pytest.mark.parametrize("ends", [(1.0, 2.0), (-5.0, 1.0), (math.nan, 1.0), (2.0, math.nan), (-math.inf, math.inf)])
@pytest.mark.parametrize("fifth", [0.25, math.nan])
def test_machine_code_does_what_python_does(ends, fifth):
    compiled, plain = sample(), sample()
    compiled.numbers[4] = plain.numbers[4] = fifth
    np.testing.assert_equal(compiled.mix(*ends), Sample.mix.__wrapped__(plain, *ends))
    assert (compiled.counts.tolist(), compiled.is_tired) == (plain.counts.tolist(), plain.is_tired)


def test_an_exception_in_a_call_back_to_python_ends_the_loop():
    made = sample()
    assert made.count_to(3) is False
    with pytest.raises(KeyboardInterrupt):
        made.count_to(10)
    assert made.calls == 5


def test_other_python_is_refused_by_name():
    with pytest.raises(NotImplementedError, match=r"Unsupported.listing cannot be compiled: \[1, 2\]"):
        Unsupported().listing()


def test_kept_code_is_used_again_unless_stale_or_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.pycache_prefix", str(tmp_path))
    assert llvm.kept("answer", b"1", lambda: b"first") == b"first"
    assert llvm.kept("answer", b"1", lambda: b"second") == b"first"
    assert llvm.kept("answer", b"2", lambda: b"third") == b"third"
    (path,) = tmp_path.rglob("answer.o")
    path.write_bytes(path.read_bytes()[:-1])
    assert llvm.kept("answer", b"2", lambda: b"fourth") == b"fourth"


def test_code_goes_to_the_users_cache_if_the_package_is_read_only_and_else_is_made_each_time(tmp_path, monkeypatch):
    (tmp_path / "a file").touch()
    monkeypatch.setattr("sys.pycache_prefix", str(tmp_path / "a file"))
    monkeypatch.setattr(llvm, "user_cache_path", lambda *_, **__: tmp_path / "cache")
    assert llvm.kept("answer", b"1", lambda: b"first") == b"first"
    assert llvm.kept("answer", b"1", lambda: b"second") == b"first"
    assert [path.name for path in (tmp_path / "cache").iterdir()] == ["answer.o"]
    monkeypatch.setattr(llvm, "user_cache_path", lambda *_, **__: tmp_path / "a file")
    assert llvm.kept("answer", b"1", lambda: b"third") == b"third"
