"""A stream of one phase leaves the other a flow of almost zero, on its bound. That must trouble no study."""

import pytest

import rto
from tests.idaes_flowsheets import plants


@pytest.mark.parametrize(("feed", "coolest"), [(300, 330), (400, 420)], ids=["liquid", "vapour"])
def test_a_heater_with_one_phase(feed, coolest):
    m = plants.empty()
    plants.heater(m.fs)
    unit = m.fs.unit
    unit.inlet.temperature.fix(feed)
    unit.heat_duty.fix(2000)
    plants.classic(unit)
    unit.heat_duty.unfix()
    hot, flow = unit.outlet.temperature[0], unit.inlet.flow_mol[0]
    # The optimum lies inside the setpoint's range, where the heat capacity balances this reward.
    cost = unit.heat_duty[0] + 50 * (hot - coolest) ** 2
    flowsheet = rto.Flowsheet(m.fs, setpoints=[hot], disturbances=[flow], cost=cost)

    problem = rto.Optimization(flowsheet)
    first = problem.solve()
    ahead, behind = (problem.solve({flow.name.removeprefix("fs."): flow.value + step}) for step in (0.01, -0.01))
    assert (first.warnings, ahead.solver.route, behind.solver.route) == ([], "corrector", "corrector")
    slope = first.sensitivity([hot], [flow]).iloc[0, 0]
    assert slope == pytest.approx((ahead[hot] - behind[hot]) / 0.02, rel=1e-4)

    # The loss from a wrong flow is half the cost's curvature, about 100, times the variance of the setpoint.
    design = rto.ssdc(rto.Case(flowsheet, sensors=[rto.Sensor(hot, 0.3), rto.Sensor(flow, 0.01)]))
    assert (design.status, design.expected_loss) == ("ok", pytest.approx(50 * (0.01 * slope) ** 2, rel=0.02))
