import importlib
import sys

import pytest

from tests.sweeps.conftest import parabola, reactor  # noqa: F401


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Writes a user's files, and imports their `study.py` afresh, as a new process in that folder would."""

    def forget():
        for name, module in list(sys.modules.items()):
            if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
                del sys.modules[name]

    def load(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        forget()
        importlib.invalidate_caches()
        return importlib.import_module("study")

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield load
    forget()
