"""An IDAES property package for a liquid of constant heat capacity. Importing this module imports IDAES."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from idaes.core import (
    Component,
    EnergyBalanceType,
    LiquidPhase,
    MaterialBalanceType,
    MaterialFlowBasis,
    PhysicalParameterBlock,
    StateBlock,
    StateBlockData,
    declare_process_block_class,
)
from pyomo.common.config import ConfigValue
from pyomo.environ import units as u

# IDAES's decorator defines these two, from the classes below.
Liquid: Any
LiquidState: Any


@declare_process_block_class("Liquid")
class LiquidData(PhysicalParameterBlock):
    """One liquid, in SI units. Write `Liquid(heat_capacity=4.2 * u.kJ / u.kg / u.K)`."""

    CONFIG = PhysicalParameterBlock.CONFIG()
    CONFIG.declare("heat_capacity", ConfigValue(description="Heat capacity by mass, with its units"))

    def build(self) -> None:
        super().build()
        self._state_block_class = LiquidState  # noqa: F821
        self.Liq, self.liquid = LiquidPhase(), Component()
        self.cp_mass = pyo.Param(mutable=True, units=u.J / u.kg / u.K)
        self.cp_mass.set_value(self.config.heat_capacity)  # Unlike initialize=, this converts the units.

    @classmethod
    def define_metadata(cls, metadata: Any) -> None:
        metadata.add_properties({"flow_mass": {"method": None}, "temperature": {"method": None}})
        metadata.add_default_units({"time": u.s, "length": u.m, "mass": u.kg, "amount": u.mol, "temperature": u.K})


@declare_process_block_class("LiquidState", block_class=StateBlock)
class LiquidStateData(StateBlockData):
    """A stream's flow and temperature. It has no pressure, so units that use it take no momentum balance."""

    def build(self) -> None:
        super().build()
        self.flow_mass = pyo.Var(initialize=1, bounds=(0, None), units=u.kg / u.s)
        self.temperature = pyo.Var(initialize=300, bounds=(0, None), units=u.K)

    def define_state_vars(self) -> dict[str, pyo.Var]:
        return {"flow_mass": self.flow_mass, "temperature": self.temperature}

    def get_material_flow_terms(self, phase: str, component: str) -> pyo.Var:
        return self.flow_mass

    def get_enthalpy_flow_terms(self, phase: str) -> pyo.Expression:
        return self.flow_mass * self.params.cp_mass * (self.temperature - 298.15 * u.K)

    def get_material_flow_basis(self) -> MaterialFlowBasis:
        return MaterialFlowBasis.mass

    def default_material_balance_type(self) -> MaterialBalanceType:
        return MaterialBalanceType.componentTotal

    def default_energy_balance_type(self) -> EnergyBalanceType:
        return EnergyBalanceType.enthalpyTotal
