"""The public interface. Everything that is not listed here is private, and may change."""

from rto.case import Case, Design
from rto.flowsheet import Flowsheet
from rto.problems.estimation import Estimation, EstimationResult
from rto.problems.optimization import Optimization, OptimizationResult, Prediction
from rto.problems.simulation import Simulation, SimulationResult
from rto.registry import list_cases, load_case
from rto.sensors import Sensor, SensorSet
from solvers.errors import InputError, SensitivityError, SolveError

__all__ = [
    "Case",
    "Design",
    "Estimation",
    "EstimationResult",
    "Flowsheet",
    "InputError",
    "Optimization",
    "OptimizationResult",
    "Prediction",
    "SensitivityError",
    "Sensor",
    "SensorSet",
    "Simulation",
    "SimulationResult",
    "SolveError",
    "list_cases",
    "load_case",
]
