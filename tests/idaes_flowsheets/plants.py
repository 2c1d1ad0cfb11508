"""IDAES models as a user would write them, on IDAES's own benzene-toluene package (modular, ideal)."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock, MaterialFlowBasis
from idaes.models.properties.modular_properties import GenericParameterBlock, GenericReactionParameterBlock
from idaes.models.properties.modular_properties.base.generic_reaction import ConcentrationForm
from idaes.models.properties.modular_properties.examples.BT_ideal import configuration
from idaes.models.properties.modular_properties.reactions.dh_rxn import constant_dh_rxn
from idaes.models.properties.modular_properties.reactions.rate_constant import arrhenius
from idaes.models.properties.modular_properties.reactions.rate_forms import power_law_rate
from idaes.models.unit_models import CSTR, Flash, Heater, HeatExchanger, Mixer, MomentumMixingType, Separator
from pyomo.environ import units as u
from pyomo.network import Arc, SequentialDecomposition

import rto

RATE_CONSTANT = 200  # mol/(m3 s)


def empty():
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.properties = GenericParameterBlock(**configuration)
    return m


def reactions(fs):
    """A made-up first-order reaction that turns toluene into benzene."""
    fs.reactions = GenericReactionParameterBlock(
        property_package=fs.properties,
        base_units=configuration["base_units"],
        reaction_basis=MaterialFlowBasis.molar,
        rate_reactions={
            "R": {
                "stoichiometry": {("Liq", "toluene"): -1, ("Liq", "benzene"): 1},
                "heat_of_reaction": constant_dh_rxn,
                "rate_constant": arrhenius,
                "rate_form": power_law_rate,
                "concentration_form": ConcentrationForm.moleFraction,
                "parameter_data": {
                    "dh_rxn_ref": (0, u.J / u.mol),
                    "arrhenius_const": (RATE_CONSTANT, u.mol / u.m**3 / u.s),
                    "energy_activation": (0, u.J / u.mol),
                },
            }
        },
    )
    return fs.reactions


def feed(port, flow=1.0, temperature=368.0, benzene=0.5):
    port.flow_mol.fix(flow)
    port.temperature.fix(temperature)
    port.pressure.fix(101_325)
    port.mole_frac_comp[0, "benzene"].fix(benzene)
    port.mole_frac_comp[0, "toluene"].fix(1 - benzene)


def flash(fs):
    fs.unit = Flash(property_package=fs.properties)
    feed(fs.unit.inlet)
    fs.unit.heat_duty.fix(0)
    fs.unit.deltaP.fix(0)


def heater(fs):
    fs.unit = Heater(property_package=fs.properties)
    feed(fs.unit.inlet, temperature=360)
    fs.unit.heat_duty.fix(10_000)


def exchanger(fs):
    fs.unit = HeatExchanger(hot_side={"property_package": fs.properties}, cold_side={"property_package": fs.properties})
    feed(fs.unit.hot_side_inlet, flow=5, temperature=400)
    feed(fs.unit.cold_side_inlet, flow=1, temperature=370)
    fs.unit.area.fix(1)
    fs.unit.overall_heat_transfer_coefficient.fix(100)


def mixer(fs):
    fs.unit = Mixer(property_package=fs.properties)
    feed(fs.unit.inlet_1, flow=1, benzene=0.5)
    feed(fs.unit.inlet_2, flow=3, temperature=375, benzene=0.3)


def separator(fs):
    fs.unit = Separator(property_package=fs.properties)
    feed(fs.unit.inlet)
    fs.unit.split_fraction[0, "outlet_1"].fix(0.3)


def reactor(fs):
    fs.unit = CSTR(property_package=fs.properties, reaction_package=reactions(fs), has_heat_transfer=True)
    feed(fs.unit.inlet, temperature=340, benzene=0.2)
    fs.unit.volume.fix(0.002)
    fs.unit.heat_duty.fix(10_000)


def recycle():
    """Toluene is preheated, reacts and is flashed. Most of the liquid returns to the feed."""
    m = empty()
    for name in ("benzene", "toluene"):  # The example's liquid heat capacities are a thousand times too small.
        for i in "123":
            coefficient = m.fs.properties.component(name).component(f"cp_mol_liq_comp_coeff_{i}")
            coefficient.fix(1000 * coefficient.value)
    fs, package = m.fs, {"property_package": m.fs.properties}
    fs.mixer = Mixer(**package, inlet_list=["feed", "recycle"], momentum_mixing_type=MomentumMixingType.none)
    fs.preheater = HeatExchanger(hot_side=package, cold_side=package)
    fs.reactor = CSTR(**package, reaction_package=reactions(fs), has_heat_transfer=True)
    fs.heater = Heater(**package)
    fs.flash = Flash(**package)
    fs.splitter = Separator(**package, outlet_list=["purge", "recycle"])
    fs.mixed = Arc(source=fs.mixer.outlet, destination=fs.preheater.cold_side_inlet)
    fs.warm = Arc(source=fs.preheater.cold_side_outlet, destination=fs.reactor.inlet)
    fs.reacted = Arc(source=fs.reactor.outlet, destination=fs.heater.inlet)
    fs.hot = Arc(source=fs.heater.outlet, destination=fs.flash.inlet)
    fs.liquid = Arc(source=fs.flash.liq_outlet, destination=fs.splitter.inlet)
    fs.returned = Arc(source=fs.splitter.recycle, destination=fs.mixer.recycle)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)

    feed(fs.mixer.feed, temperature=330, benzene=0.2)
    fs.mixer.outlet.pressure.fix(101_325)
    feed(fs.preheater.hot_side_inlet, flow=5, temperature=400)
    fs.preheater.area.fix(0.2)
    fs.preheater.overall_heat_transfer_coefficient.fix(100)
    fs.reactor.volume.fix(0.002)
    fs.reactor.heat_duty.fix(8_000)
    fs.heater.heat_duty.fix(15_000)
    fs.flash.heat_duty.fix(0)
    fs.flash.deltaP.fix(0)
    fs.splitter.split_fraction[0, "recycle"].fix(0.5)
    return m


def initialize_recycle(m, initialize):
    """One pass around the loop from a guess of the recycle, then the whole at once."""
    sequence = SequentialDecomposition(tear_set=[m.fs.returned], solve_tears=False)
    guess = {"flow_mol": {0: 0.5}, "temperature": {0: 368}, "pressure": {0: 101_325}}
    sequence.set_guesses_for(m.fs.mixer.recycle, guess | {"mole_frac_comp": {(0, "benzene"): 0.4, (0, "toluene"): 0.6}})
    sequence.run(m, initialize)
    pyo.assert_optimal_termination(pyo.SolverFactory("rto").solve(m))


def classic(unit):
    unit.initialize(solver="rto")


def by_initializer(unit):
    with rto.as_ipopt():
        unit.default_initializer().initialize(unit)
