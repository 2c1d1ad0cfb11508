"""Properties of light hydrocarbons: least-squares fits to their reference equations of state.

The correlations take and return plain numbers, or Pyomo expressions without units: T in K and P in kPa.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

T_REFERENCE = 313.15


@dataclass(frozen=True)
class Component:
    """A pure component. Its polynomials are in t = T - 313.15 K, and so stay defined past the critical point.

    Attributes:
        M: molar mass, g/mol.
        antoine: A, B and C in ln Ps = A - B / (T + C).
        correction: c and n of the second-virial and Poynting correction to Raoult's law.
        liquid: a1 and a2 of the saturated liquid's enthalpy.
        vapour: b0, b1 and b2 of the saturated vapour's enthalpy.
        volume: v0 and v1 of the liquid's molar volume.
    """

    M: float
    antoine: tuple[float, float, float]
    correction: tuple[float, float]
    liquid: tuple[float, float]
    vapour: tuple[float, float, float]
    volume: tuple[float, float]

    def Ps(self, T: Any) -> Any:
        """Vapour pressure, kPa."""
        A, B, C = self.antoine
        return pyo.exp(A - B / (T + C))

    def K(self, T: Any, P: Any) -> Any:
        """The equilibrium ratio y / x."""
        c, n = self.correction
        Ps = self.Ps(T)
        return Ps / P * pyo.exp(c * (T_REFERENCE / T) ** n * (P - Ps))

    def h_L(self, T: Any) -> Any:
        """Enthalpy of the saturated liquid, kJ/mol."""
        (a1, a2), t = self.liquid, T - T_REFERENCE
        return a1 * t + a2 * t**2

    def h_V(self, T: Any) -> Any:
        """Enthalpy of the saturated vapour, kJ/mol."""
        (b0, b1, b2), t = self.vapour, T - T_REFERENCE
        return b0 + b1 * t + b2 * t**2

    def v_L(self, T: Any) -> Any:
        """Molar volume of the liquid, cm3/mol."""
        v0, v1 = self.volume
        return v0 + v1 * (T - T_REFERENCE)


PROPANE = Component(
    M=44.096,
    antoine=(14.89243, 2543.64, 18.46),
    correction=(1.716e-4, 2.316),
    liquid=(0.12871, 3.507e-4),
    vapour=(13.560, 0.03443, -3.896e-4),
    volume=(95.03, 0.3823),
)
ISOBUTANE = Component(
    M=58.122,
    antoine=(14.27438, 2434.60, -8.82),
    correction=(2.595e-4, 2.654),
    liquid=(0.14763, 2.594e-4),
    vapour=(18.126, 0.07650, -1.406e-4),
    volume=(109.74, 0.2867),
)
BUTANE = Component(
    M=58.122,
    antoine=(14.17987, 2432.94, -18.04),
    correction=(2.845e-4, 2.845),
    liquid=(0.14749, 2.147e-4),
    vapour=(20.089, 0.08220, -0.839e-4),
    volume=(104.97, 0.2386),
)
ISOPENTANE = Component(
    M=72.149,
    antoine=(13.85582, 2470.76, -33.51),
    correction=(4.096e-4, 3.027),
    liquid=(0.17018, 2.164e-4),
    vapour=(24.078, 0.11121, 0.295e-4),
    volume=(120.53, 0.2170),
)
