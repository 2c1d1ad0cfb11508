"""IDAES units initialize with the rto solver, and give the answers that IDAES documents or a hand calculation gives."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from idaes.core.initialization import BlockTriangularizationInitializer
from idaes.core.scaling import AutoScaler, set_scaling_factor
from idaes.core.util import scaling as classic_scaling
from idaes.core.util.model_statistics import degrees_of_freedom, large_residuals_set
from pytest import approx

import rto
from solvers.compile.nlp import Nlp
from solvers.compile.scaling import declared_sizes
from tests.idaes_flowsheets import plants


def enthalpy_flow(state):
    return pyo.value(state[0].flow_mol * state[0].enth_mol)


def flash_answer(unit):
    # The figures of IDAES's own tests of this flash, which come from Ipopt's executable.
    assert pyo.value(unit.vap_outlet.flow_mol[0]) == approx(0.396, abs=1e-3)
    assert pyo.value(unit.vap_outlet.mole_frac_comp[0, "benzene"]) == approx(0.634, abs=1e-3)
    assert pyo.value(unit.liq_outlet.mole_frac_comp[0, "benzene"]) == approx(0.412, abs=1e-3)


def heater_answer(unit):
    volume = unit.control_volume
    assert enthalpy_flow(volume.properties_out) - enthalpy_flow(volume.properties_in) == approx(10_000)


def exchanger_answer(unit):
    ends = 400 - unit.cold_side_outlet.temperature[0].value, unit.hot_side_outlet.temperature[0].value - 370
    gained = enthalpy_flow(unit.cold_side.properties_out) - enthalpy_flow(unit.cold_side.properties_in)
    assert gained == approx(100 * (ends[0] - ends[1]) / np.log(ends[0] / ends[1]))


def mixer_answer(unit):
    assert [unit.outlet.flow_mol[0].value, unit.outlet.mole_frac_comp[0, "benzene"].value] == approx([4, 0.35])


def separator_answer(unit):
    assert [unit.outlet_2.flow_mol[0].value, unit.outlet_2.temperature[0].value] == approx([0.7, 368])


def reactor_answer(unit):
    liquid = unit.control_volume.properties_out[0].mole_frac_phase_comp["Liq", "toluene"].value
    assert unit.outlet.mole_frac_comp[0, "toluene"].value == approx(0.8 - 0.002 * plants.RATE_CONSTANT * liquid)


ANSWERS = {
    plants.flash: flash_answer,
    plants.heater: heater_answer,
    plants.exchanger: exchanger_answer,
    plants.mixer: mixer_answer,
    plants.separator: separator_answer,
    plants.reactor: reactor_answer,
}


def by_blocks(unit):
    BlockTriangularizationInitializer(block_solver="rto").initialize(unit)


@pytest.mark.parametrize(
    ("build", "initialize"), [*product(ANSWERS, [plants.classic, plants.by_initializer]), (plants.flash, by_blocks)]
)
def test_unit_initializes(build, initialize):
    m = plants.empty()
    build(m.fs)
    initialize(m.fs.unit)
    assert degrees_of_freedom(m) == 0
    assert not large_residuals_set(m, 1e-5)
    ANSWERS[build](m.fs.unit)


def test_script_that_names_no_solver_runs_on_each_ipopt(each_ipopt):
    m = plants.empty()
    plants.flash(m.fs)
    with rto.as_ipopt():
        m.fs.unit.initialize(optarg={"tol": 1e-6, "nlp_scaling_method": "user-scaling"})
    flash_answer(m.fs.unit)


def classic_factors(m):
    m.fs.properties.set_default_scaling("enth_mol_phase", 1e-4)
    m.fs.properties.set_default_scaling("flow_mol", 1)
    m.fs.properties.set_default_scaling("flow_mol_phase", 1)
    classic_scaling.set_scaling_factor(m.fs.unit.control_volume.heat, 1e-4)
    classic_scaling.calculate_scaling_factors(m)


def scaler_factors(m):
    plants.classic(m.fs.unit)
    set_scaling_factor(m.fs.unit.control_volume.heat[0], 1e-4)
    AutoScaler().scale_variables_by_magnitude(m.fs.unit.control_volume.properties_in[0])


@pytest.mark.parametrize("scale", [classic_factors, scaler_factors])
def test_scaling_factors_are_used(scale):
    m = plants.empty()
    plants.heater(m.fs)
    scale(m)
    plants.classic(m.fs.unit)
    heater_answer(m.fs.unit)
    m.fs.unit.heat_duty.unfix()
    m.fs.unit.outlet.temperature.fix()
    nlp = Nlp.from_block(m)
    assert declared_sizes(nlp)[nlp.position[id(m.fs.unit.heat_duty[0])]] == approx(1e4)
    m.fs.unit.heat_duty[0] = 5_000
    pyo.assert_optimal_termination(pyo.SolverFactory("rto").solve(m))
    assert m.fs.unit.heat_duty[0].value == approx(10_000)
