"""The public interface. Everything that is not listed here is private, and may change."""

from rto.case import Case, Design
from rto.checks.checker import assert_checks_pass, check
from rto.checks.findings import CheckResult
from rto.data.plant_data import PlantData
from rto.data.reader import read_data
from rto.data.sensor_table import read_sensors
from rto.design.comparison import DesignComparison, compare_designs
from rto.design.cost import DesignCost, ssdc
from rto.design.cost_result import SsdcResult
from rto.design.feasibility import assess_feasibility
from rto.design.feasibility_result import Feasibility
from rto.design.instruments import Instrument, read_instruments
from rto.design.ranking import DesignRanking, rank_designs
from rto.design.search import SensorSearch
from rto.design.search_result import SensorSearchResult
from rto.design.selection import select_parameters
from rto.design.selection_result import ParameterSelection
from rto.design.simulated_cost import SimulatedCost
from rto.flowsheet import Flowsheet
from rto.history.fitting import fit_history
from rto.history.result import HistoryResult
from rto.loop.comparison import LoopComparison, compare_runs
from rto.loop.driver import Loop
from rto.loop.dynamic_plant import DynamicPlant
from rto.loop.faults import Bias, Failure
from rto.loop.kalman import KalmanFilter
from rto.loop.kalman_gain import KalmanGain
from rto.loop.lagged_plant import LaggedPlant
from rto.loop.plant import Plant
from rto.loop.replay import ReplayPlant
from rto.loop.result import LoopResult
from rto.loop.signals import Ramp, Step, Wander
from rto.loop.stages import Cycle, Stage
from rto.loop.steady_plant import SteadyPlant
from rto.loop.store import load_run
from rto.problems.diagnosis import GlrResult
from rto.problems.estimation import Estimation, EstimationResult
from rto.problems.optimization import Optimization, OptimizationResult, Prediction
from rto.problems.reconciliation import Reconciliation, ReconciliationResult
from rto.problems.simulation import Simulation, SimulationResult
from rto.registry import list_cases, load_case
from rto.sensors import Sensor, SensorSet
from rto.sweeps.entry import sweep
from rto.sweeps.points import grid, sample
from rto.sweeps.result import SweepResult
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
from solvers.plugin import as_ipopt

__all__ = [
    "BandTest",
    "Bias",
    "Case",
    "CheckResult",
    "Cycle",
    "Design",
    "DesignComparison",
    "DesignCost",
    "DesignRanking",
    "DriftTest",
    "DynamicPlant",
    "Estimation",
    "EstimationResult",
    "Failure",
    "Feasibility",
    "Flowsheet",
    "GlrResult",
    "HistoryResult",
    "InputError",
    "Instrument",
    "KalmanFilter",
    "KalmanGain",
    "LaggedPlant",
    "Loop",
    "LoopComparison",
    "LoopResult",
    "MovingAverageTest",
    "Optimization",
    "OptimizationResult",
    "ParameterSelection",
    "Plant",
    "PlantData",
    "Prediction",
    "Ramp",
    "RatioTest",
    "Reconciliation",
    "ReconciliationResult",
    "ReplayPlant",
    "SensitivityError",
    "Sensor",
    "SensorSearch",
    "SensorSearchResult",
    "SensorSet",
    "SimulatedCost",
    "Simulation",
    "SimulationResult",
    "SolveError",
    "SsdcResult",
    "Stage",
    "SteadyPeriods",
    "SteadyPlant",
    "SteadyStateTest",
    "Step",
    "SweepResult",
    "TwoFilterTest",
    "Wander",
    "WilcoxonTest",
    "as_ipopt",
    "assert_checks_pass",
    "assess_feasibility",
    "check",
    "compare_designs",
    "compare_runs",
    "fit_history",
    "grid",
    "list_cases",
    "load_case",
    "load_run",
    "rank_designs",
    "read_data",
    "read_instruments",
    "read_sensors",
    "sample",
    "screen",
    "select_parameters",
    "ssdc",
    "steady_periods",
    "sweep",
]
