import pytest

import rto


@pytest.fixture(scope="module")
def model():
    return rto.load_case("steam-system").model


def test_the_boiler_steam_is_that_of_the_steam_tables_and_energy_is_conserved(model):
    state = rto.Simulation(model).solve({"header[HP].p": 40.0, "vent": 2.0})
    assert state["header[HP].h"] == pytest.approx(3214.5, abs=0.1)  # At 4 MPa and 400 degC (Wagner and Pruss 2002).
    raised = sum(state[f"steam[{i}]"] for i in range(1, 5)) * state["header[HP].h"]
    drawn = sum(state[f"demand[{name}]"] * state[f"header[{name}].h"] for name in ("HP", "MP", "LP"))
    power = sum(state[f"turbine[{i}].power"] for i in range(1, 4))
    assert raised == pytest.approx(drawn + 2.0 * state["header[LP].h"] + 3600 * power)


def test_boilers_that_are_not_needed_are_shut(model):
    optimum = rto.Optimization(model).solve()
    assert [optimum[name] for name in ("on[2]", "on[3]", "on[4]", "steam[3]", "steam[4]")] == [1, 0, 0, 0, 0]
    assert (optimum.proved, optimum.warnings) == (True, [])
    # Boiler 1 alone, or with boiler 3 or 4, cannot raise the 120 t/h.
    assert list(optimum.choices.status).count("infeasible") == 3
