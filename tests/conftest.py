import pytest

from solvers import ipopt


@pytest.fixture(params=["cyipopt", "casadi"])
def each_ipopt(request, monkeypatch):
    """Run a test once on each Ipopt."""
    if request.param == "cyipopt":
        pytest.importorskip("cyipopt")
    for module in ("solvers.ipopt", "rto.problems.result"):
        monkeypatch.setattr(f"{module}.backend", lambda: request.param)
    assert ipopt.backend() == request.param
    return request.param
