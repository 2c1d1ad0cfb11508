import pytest

from rto.online.gateway import Gateway
from tests.online.dcs import Dcs


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    server = Dcs(tmp_path_factory.mktemp("certificates"))
    yield server
    server.stop()


@pytest.fixture
def dcs(server):
    server.reset()
    return server


@pytest.fixture
def no_waiting(monkeypatch):
    """Cycles follow each other at once. With a long period, a busy computer then makes none of them late."""
    monkeypatch.setattr(Gateway, "wait", lambda gateway: None)
