"""The public interface. Everything that is not listed here is private, and may change."""

from rto.case import Case, Design
from rto.data.plant_data import PlantData
from rto.data.reader import read_data
from rto.data.sensor_table import read_sensors
from rto.flowsheet import Flowsheet
from rto.problems.estimation import Estimation, EstimationResult
from rto.problems.optimization import Optimization, OptimizationResult, Prediction
from rto.problems.simulation import Simulation, SimulationResult
from rto.registry import list_cases, load_case
from rto.sensors import Sensor, SensorSet
from rto.validation.screening import screen
from rto.validation.steady_state import (
    BandTest,
    DriftTest,
    MovingAverageTest,
    RatioTest,
    SteadyStateTest,
    TwoFilterTest,
    WilcoxonTest,
)
from rto.validation.steady_state_periods import SteadyPeriods, steady_periods
from solvers.errors import InputError, SensitivityError, SolveError

__all__ = [
    "BandTest",
    "Case",
    "Design",
    "DriftTest",
    "Estimation",
    "EstimationResult",
    "Flowsheet",
    "InputError",
    "MovingAverageTest",
    "Optimization",
    "OptimizationResult",
    "PlantData",
    "Prediction",
    "RatioTest",
    "SensitivityError",
    "Sensor",
    "SensorSet",
    "Simulation",
    "SimulationResult",
    "SolveError",
    "SteadyPeriods",
    "SteadyStateTest",
    "TwoFilterTest",
    "WilcoxonTest",
    "list_cases",
    "load_case",
    "read_data",
    "read_sensors",
    "screen",
    "steady_periods",
]
