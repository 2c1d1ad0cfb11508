"""Five flowsheets by the authors of IDAES and WaterTAP, through every study; and the steam cycle's re-solves, timed.

    pip install idaes-examples watertap
    python -m benchmarks.published_studies [NAME ...]

The equations are the authors'. The roles of the variables and the sensors are our own choice.
"""

import logging
import runpy
import time

import numpy as np
import pyomo.environ as pyo
from pyomo.common.tee import capture_output

import rto
from benchmarks.peers import IpoptAlone, SameProblem
from benchmarks.published_flowsheets import SOURCES, Tally, installed, run_notebook
from benchmarks.timing import agreement, arguments, duration, print_table, race
from rto.problems.optimization import economics_of

CYCLES = 20


def bounded(variable, low, high):
    variable.bounds = low, high
    return variable


def case_of(flowsheet, outputs):
    """Every setpoint and disturbance has a sensor, as have these outputs. Each is good to 0.2 %."""
    measured = [*flowsheet.setpoints, *flowsheet.disturbances, *outputs]
    return rto.Case(flowsheet, sensors=[rto.Sensor(quantity, relative=0.002) for quantity in measured])


def methanol():
    authors = runpy.run_path(str(installed("idaes_examples/notebooks/docs/flowsheets/methanol_flowsheet.py")))
    m = pyo.ConcreteModel()
    for step in ("build_model", "set_inputs", "scale_flowsheet", "initialize_flowsheet", "add_costing"):
        authors[step](m)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(m))
    fs = m.fs
    flowsheet = rto.Flowsheet(
        fs,
        setpoints=[bounded(fs.R101.conversion, 0.7, 0.85), bounded(fs.T101.deltaP[0], -30e5, -10e5)],
        disturbances=[fs.H2.outlet.flow_mol[0], fs.CO.outlet.flow_mol[0]],
        parameters=[fs.T101.efficiency_isentropic[0]],
        profit=fs.objective.expr,
    )
    return case_of(flowsheet, [fs.T101.work_mechanical[0], fs.R101.heat_duty[0], fs.CH3OH.inlet.flow_mol[0]])


def hda():
    fs = run_notebook(installed(SOURCES["hda"]), Tally())["m"].fs
    temperatures = [unit.control_volume.properties_out[0].temperature for unit in (fs.H101, fs.F101, fs.F102)]
    flowsheet = rto.Flowsheet(
        fs,
        setpoints=[*temperatures, fs.F102.vap_outlet.pressure[0]],
        disturbances=[fs.S101.split_fraction[0, "purge"]],
        parameters=[fs.R101.conversion],
        cost=fs.operating_cost,
        limits=[fs.overhead_loss, fs.product_flow, fs.product_purity],
    )
    return case_of(flowsheet, [fs.H101.heat_duty[0], fs.R101.heat_duty[0], fs.F101.heat_duty[0], fs.purity])


def reformer():
    fs = run_notebook(installed(SOURCES["gibbs-reformer"]), Tally())["m"].fs
    # The optimum rests on this bound. A plant can pass it, so it is a limit.
    fs.H101.heat_duty[0].setlb(None)
    fs.heater_heats = pyo.Constraint(expr=fs.H101.heat_duty[0] >= 0)
    flowsheet = rto.Flowsheet(
        fs,
        setpoints=[fs.C101.outlet.pressure[0], fs.H101.outlet.temperature[0]],
        disturbances=[fs.CH4.outlet.flow_mol[0], fs.H2O.outlet.flow_mol[0]],
        parameters=[fs.C101.efficiency_isentropic[0]],
        cost=fs.operating_cost,
        limits=[fs.heater_heats],
    )
    return case_of(flowsheet, [fs.C101.work_mechanical[0], fs.R101.heat_duty[0], fs.R101.outlet.temperature[0]])


def steam_cycle():
    from idaes.models_extra.power_generation.flowsheets.supercritical_steam_cycle import supercritical_steam_cycle

    fs = supercritical_steam_cycle.main()[0].fs
    turbine, steam = fs.turb, fs.turb.inlet_split.mixed_state[0]
    fs.demand = pyo.Constraint(expr=-turbine.power[0] >= 600e6)
    flowsheet = rto.Flowsheet(
        fs,
        setpoints=[bounded(steam.pressure, 22.5e6, 25e6), bounded(turbine.reheat_out_T[0], 830, 870)],
        disturbances=[fs.condenser.cold_side_inlet.enth_mol[0]],
        parameters=[fs.condenser.overall_heat_transfer_coefficient[0]],
        cost=fs.boiler_heat[0] / 1e6,
        limits=[fs.demand],
    )
    exhaust = turbine.outlet_stage.control_volume.properties_out[0]
    return case_of(flowsheet, [turbine.power[0], steam.flow_mol, exhaust.pressure])


def reverse_osmosis():
    from watertap.flowsheets.RO_with_energy_recovery import RO_with_energy_recovery

    fs = RO_with_energy_recovery.main().fs
    # The plant is built, so its membrane is given, and the pump's pressure sets the recovery.
    fs.RO.area.fix()
    fs.RO.recovery_mass_phase_comp[0, "Liq", "H2O"].unfix()
    feed, product = fs.feed.properties[0], fs.product.properties[0]
    flowsheet = rto.Flowsheet(
        fs,
        setpoints=[fs.P1.control_volume.properties_out[0].pressure],
        disturbances=[feed.flow_mass_phase_comp["Liq", "H2O"]],
        parameters=[fs.RO.A_comp[0, "H2O"]],
        cost=fs.costing.LCOW,
        limits=[fs.eq_product_quality, fs.eq_minimum_water_flux],
    )
    return case_of(flowsheet, [product.flow_mass_phase_comp["Liq", "H2O"], fs.P1.work_mechanical[0]])


PLANTS = {
    "methanol": methanol,
    "hda": hda,
    "reformer": reformer,
    "steam-cycle": steam_cycle,
    "reverse-osmosis": reverse_osmosis,
}


class Studies:
    """Each study returns a few words, and stops the benchmark if its answer is wrong."""

    def __init__(self, case):
        self.case, self.model = case, case.model
        self.disturbance, self.parameter = case.model.disturbances[0], case.model.parameters[0]
        self.simulation = rto.Simulation(case.model)
        self.nominal = self.simulation.solve()

    def readings(self, overrides):
        state = self.simulation.solve(overrides)
        return {sensor.tag: state[sensor.variable] for sensor in self.case.sensors}

    def reconciliation(self):
        result = rto.Reconciliation(self.model, self.case.sensors).solve(self.readings({}))
        assert result.chi_square < 1e-6, result
        return "exact readings fit", result

    def estimation(self):
        truth = 0.98 * self.nominal[self.parameter]
        result = rto.Estimation(self.model, self.case.sensors).solve(self.readings({self.parameter: truth}))
        return f"finds a 2 % change to {agreement(result[self.parameter], truth)}", result

    def optimization(self):
        self.problem = rto.Optimization(self.model)
        result = self.problem.solve()
        routes = [self.problem.solve(point).solver.route for point in self.points(10)]
        return f"objective {result.objective:.6g}; {routes.count('corrector')} of 10 re-solves on the corrector", result

    def loop(self):
        run = rto.Loop(self.case).run(CYCLES)
        assert not run.counts["failed"], run
        return f"{run.counts['implemented']} of {CYCLES} cycles implemented", run

    def ssdc(self):
        cost = rto.ssdc(self.case)
        assert cost.status == "ok", cost
        return f"total loss {cost.total_loss:.3g}", cost

    def points(self, count):
        changes = np.random.default_rng(0).uniform(0.99, 1.01, (count, 2))
        names = self.disturbance, self.parameter
        return [{name: self.nominal[name] * factor for name, factor in zip(names, row, strict=True)} for row in changes]


def run(name, case, studies=("reconciliation", "estimation", "optimization", "loop", "ssdc")):
    plant = Studies(case)
    for study in studies:
        start = time.process_time()
        words, result = getattr(plant, study)()
        kinds = ", ".join(dict.fromkeys(warning.kind for warning in result.warnings))
        print(f"| {name} | {study} | {words} | {kinds} | {duration(time.process_time() - start)} |", flush=True)
    return plant


def race_resolves(plant, count):
    """Against warm Ipopt, on our own machine code and on the same formulas in CasADi's interpreter."""
    program = economics_of(plant.problem)
    solver, setpoints = program.solver, slice(len(plant.model.setpoints))
    points = [program.apply(point)[0] for point in plant.points(count)]
    peers = {"Warm Ipopt on our machine code": IpoptAlone(solver.last), "CasADi": SameProblem(solver.last)}
    solves = [lambda p: solver.solve(p).x, *(peer.solve for peer in peers.values())]
    for solve in solves:
        solve(points[-1])
    solver.routes.clear()
    (ours, *theirs), (our_time, *times) = race(solves, points)
    print(f"\n{solver.routes['corrector']} of {count} re-solves on the corrector, {duration(our_time)} each.\n")
    rows = [
        (name, duration(taken), f"{taken / our_time:.1f}", agreement(ours[:, setpoints], answers[:, setpoints]))
        for name, answers, taken in zip(peers, theirs, times, strict=True)
    ]
    print_table(["Peer", "Peer's time", "Ratio", "Setpoints differ by"], rows)


def built(name):
    logging.disable(logging.INFO)
    with rto.as_ipopt(), capture_output(capture_fd=True):
        return PLANTS[name]()


def main():
    names, quick = arguments(__doc__, PLANTS)
    print("| Flowsheet | Study | Result | Warnings | CPU time |\n| --- | --- | --- | --- | --- |")
    plants = {name: run(name, built(name)) for name in names}
    if "steam-cycle" in plants:
        race_resolves(plants["steam-cycle"], 5 if quick else 30)


if __name__ == "__main__":
    main()
