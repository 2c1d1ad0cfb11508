"""The public interface. Everything that is not listed here is private, and may change."""

from rto.batch.points import grid, sample
from rto.batch.result import SweepResult
from rto.checks.checker import assert_checks_pass, check
from rto.checks.findings import CheckResult
from rto.data.plant_data import PlantData
from rto.data.reader import read_data
from rto.data.reading import Reading
from rto.data.screening import screen
from rto.data.sensor_table import read_sensors
from rto.data.steady_periods import SteadyPeriods, steady_periods
from rto.data.steady_state import (
    BandTest,
    DriftTest,
    MovingAverageTest,
    RatioTest,
    SteadyStateTest,
    TwoFilterTest,
    WilcoxonTest,
)
from rto.design.feasibility.result import Feasibility
from rto.design.feasibility.study import assess_feasibility
from rto.design.search.instruments import Instrument, read_instruments
from rto.design.search.result import SensorSearchResult
from rto.design.search.study import SensorSearch
from rto.design.selection.result import ParameterSelection
from rto.design.selection.study import select_parameters
from rto.design.ssdc.comparison import DesignComparison, compare_designs
from rto.design.ssdc.cost import Ssdc, ssdc
from rto.design.ssdc.ranking import DesignRanking, rank_designs
from rto.design.ssdc.result import SsdcResult
from rto.design.ssdc.simulated import SimulatedSsdc
from rto.fitting.estimation import Estimation, EstimationResult
from rto.fitting.gross_error_tests import GlrResult
from rto.fitting.reconciliation import Reconciliation, ReconciliationResult
from rto.history.result import HistoryResult
from rto.history.study import fit_history
from rto.loop.comparison import LoopComparison, compare_runs
from rto.loop.cycle import Cycle
from rto.loop.driver import Loop
from rto.loop.plant import Plant
from rto.loop.plants.console import FrozenLink, Laboratory, ManualSetpoint, OperatorLimit, RefusedMoves
from rto.loop.plants.dynamic import DynamicPlant
from rto.loop.plants.faults import SensorBias, SensorFailure
from rto.loop.plants.lagged import LaggedPlant
from rto.loop.plants.replay import ReplayPlant
from rto.loop.plants.steady import SteadyPlant
from rto.loop.result import LoopResult
from rto.loop.signals import Ramp, Step, Wander
from rto.loop.snapshot import Snapshot
from rto.loop.stages import Stage
from rto.loop.store import load_run
from rto.loop.update.kalman import KalmanFilter
from rto.loop.update.kalman_gain import KalmanGain
from rto.model.case import Case, Design
from rto.model.curve import Curve
from rto.model.flowsheet import Flowsheet
from rto.model.registry import list_cases, load_case
from rto.model.sensors import Sensor, SensorSet
from rto.online.plant import OpcUaPlant
from rto.problems.optimization import Optimization, OptimizationResult, Prediction
from rto.problems.simulation import Simulation, SimulationResult
from rto.sweeps.entry import sweep
from solvers.errors import InputError, SensitivityError, SolveError
from solvers.plugin import as_ipopt

__all__ = [
    "BandTest",
    "Case",
    "CheckResult",
    "Curve",
    "Cycle",
    "Design",
    "DesignComparison",
    "DesignRanking",
    "DriftTest",
    "DynamicPlant",
    "Estimation",
    "EstimationResult",
    "Feasibility",
    "Flowsheet",
    "FrozenLink",
    "GlrResult",
    "HistoryResult",
    "InputError",
    "Instrument",
    "KalmanFilter",
    "KalmanGain",
    "Laboratory",
    "LaggedPlant",
    "Loop",
    "LoopComparison",
    "LoopResult",
    "ManualSetpoint",
    "MovingAverageTest",
    "OpcUaPlant",
    "OperatorLimit",
    "Optimization",
    "OptimizationResult",
    "ParameterSelection",
    "Plant",
    "PlantData",
    "Prediction",
    "Ramp",
    "RatioTest",
    "Reading",
    "Reconciliation",
    "ReconciliationResult",
    "RefusedMoves",
    "ReplayPlant",
    "SensitivityError",
    "Sensor",
    "SensorBias",
    "SensorFailure",
    "SensorSearch",
    "SensorSearchResult",
    "SensorSet",
    "SimulatedSsdc",
    "Simulation",
    "SimulationResult",
    "Snapshot",
    "SolveError",
    "Ssdc",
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
