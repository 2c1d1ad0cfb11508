from tests.sweeps.conftest import parabola, reactor  # noqa: F401
