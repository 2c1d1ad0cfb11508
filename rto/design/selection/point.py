"""What the sensors see of each parameter at one operating point, and what the optimizer makes of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from rto.design.linear.idle import true_values, unbounded
from rto.design.linear.optimum import CompiledModel, Optimum
from rto.design.selection.measures import Gains
from rto.model.case import Case
from rto.model.flowsheet import view_of
from rto.model.sensors import noise_of
from rto.model.units import conversion
from rto.problems.program import Program
from rto.problems.simulation import SimulationResult
from solvers.errors import InputError

_NOTHING = 1e-12
_EXACT = 1e-6  # The relative sigma that stands in for an exact reading.


class Roles:
    """Sorts the sensors. The first on each given input is its meter; all the others are outputs.

    Attributes:
        sources: all that changes unannounced: the candidates, then the disturbances.
        metered: the inputs that have meters, and `meters` the positions of those among the sensors.
    """

    def __init__(self, case: Case, sources: Sequence[str]) -> None:
        self.case, self.sources, sensors = case, list(sources), list(case.sensors)
        model, self.setpoints = case.model, list(case.design.setpoints or ())
        given = {*self.setpoints, *model.disturbances, *model.parameters} - set(sources)
        first = {s.variable: i for i, s in reversed(list(enumerate(sensors))) if s.variable in given}
        self.metered, self.meters = list(first), np.array(list(first.values()), dtype=int)
        self.outputs = np.setdiff1d(np.arange(len(sensors)), self.meters)
        if not len(self.outputs):
            raise InputError("No sensor reads an output of the model, so no parameter can be updated. Add sensors.")
        self.tags = [sensors[i].tag for i in self.outputs]
        self.measured = [view_of(model).names.find(sensor.variable) for sensor in sensors]
        self.spans, self.zeros = np.array(list(map(conversion, sensors, self.measured))).T


class OperatingPoint:
    """The model at its optimum or, if it is only a simulation, at its steady state.

    Attributes:
        gains: of the outputs in the sources, in their own units.
        sigmas: of the outputs, with the noise that the meters pass on to them.
        moves, by_meter: of the optimal setpoints, in the sources and in the metered inputs that it is `told` of.
        shared: how the meters' errors follow the outputs' whitened errors, and `unshared` the covariance of the rest.
    """

    def __init__(
        self, roles: Roles, model: CompiledModel | Program, inputs: Mapping[str, float], scales: Mapping[str, float]
    ) -> None:
        self.roles, count = roles, len(roles.sources)
        self.optimum: Optimum | None = None
        program: Program
        if isinstance(model, CompiledModel):
            self.optimum = Optimum(model, inputs)
            program, state = model.held, self.optimum.state
            self.warnings = self.optimum.result.warnings
            self.told = np.array([name in roles.case.updates for name in roles.metered], dtype=bool)
            told = [name for name in roles.metered if name in roles.case.updates]
            self.moves, self.by_meter = np.hsplit(self.optimum.slopes([*roles.sources, *told]), [count])
        else:
            program, state = model, model.solve(inputs)
            self.warnings = SimulationResult(program, state).warnings
        values = true_values(program.quantities(roles.measured), state)
        linear = unbounded(state)
        moved = model.held.opened(state) if linear.is_flat and isinstance(model, CompiledModel) else linear
        by_source = program.derivatives(linear, roles.measured, roles.sources)
        slopes = np.hstack([by_source, program.derivatives(moved, roles.measured, roles.metered)])
        slopes = roles.spans[:, None] * slopes
        self.values = program.quantities([program.names.find(name) for name in roles.sources]).values(state)
        sizes = np.abs(roles.spans * values)
        noise = noise_of(roles.case.sensors).covariance(roles.spans * values + roles.zeros).toarray()
        sizes = np.maximum(sizes, np.sqrt(noise.diagonal()))
        sizes[sizes == 0] = 1.0
        # A gain is round-off if it is nothing beside the input's other gains, or if doubling the input does nothing.
        relative = np.abs(slopes) / sizes[:, None]
        whole = np.array([scales.get(name, 0.0) for name in (*roles.sources, *roles.metered)])
        whole[:count] += np.abs(self.values)
        slopes[(relative < _NOTHING * relative.max(axis=0)) | ((relative * whole < _NOTHING) & (whole > 0))] = 0.0
        self.gains = slopes[roles.outputs, :count]

        # The fit sees each output less what the meters' readings explain of it.
        noise += np.diag((_EXACT * sizes) ** 2 * (noise.diagonal() == 0))
        in_inputs = np.eye(len(values))[roles.meters] / roles.spans[roles.meters, None]
        contrast = np.eye(len(values))[roles.outputs] - slopes[roles.outputs, count:] @ in_inputs
        covariance = contrast @ noise @ contrast.T
        self.sigmas = np.sqrt(covariance.diagonal())
        correlation = covariance / np.outer(self.sigmas, self.sigmas) + 1e-14 * np.eye(len(covariance))
        self._root = self.sigmas[:, None] * cholesky(correlation, lower=True)
        self.shared = self.whitened(contrast @ noise @ in_inputs.T).T
        self.unshared = in_inputs @ noise @ in_inputs.T - self.shared @ self.shared.T

    def whitened(self, gains: np.ndarray) -> np.ndarray:
        return solve_triangular(self._root, gains, lower=True)


class ScaledPoint:
    """A point with each source in units of its likely change.

    Attributes:
        gains: with each output in units of its scale.
        information: a square root of the Fisher information of all the sources.
        moves: of the optimal setpoints, if there are any.
    """

    def __init__(self, point: OperatingPoint, scales: np.ndarray, output_scales: Mapping[str, float]) -> None:
        roles, self.optimum = point.roles, point.optimum
        rows = np.array([output_scales.get(tag, sigma) for tag, sigma in zip(roles.tags, point.sigmas, strict=True)])
        self.gains = point.gains * scales / rows[:, None]
        white = point.whitened(point.gains * scales)
        self.information = np.asarray(np.linalg.qr(white, mode="r"))
        if self.optimum is None:
            return
        self.moves = self.optimum.cleaned(point.moves * scales)
        # The optimizer is also told the reconciled inputs, which share the fit's errors.
        told, by_meter = point.told, point.by_meter
        self._felt = self.moves + by_meter @ point.shared[told] @ white
        values, vectors = np.linalg.eigh(point.unshared[np.ix_(told, told)])
        self._floor = by_meter @ vectors * np.sqrt(np.maximum(values, 0.0))

    def measures(self, sets: np.ndarray) -> dict[str, np.ndarray]:
        """The figures of each set, given as a row of positions among the sources. NaN for a singular set."""
        scaled, white = Gains(columns(self.gains, sets)), Gains(columns(self.information, sets))
        estimates = white.inverse @ self.information
        rga, dcn = scaled.rga(), scaled.dcn(self.gains)
        found = {
            "rank": np.minimum(scaled.rank, white.rank),
            "null": scaled.null | white.null,
            "rga": np.abs(rga).max(axis=(1, 2)),
            "rdg": np.fmax.reduce(np.abs(scaled.paired_rdg(self.gains)), axis=(1, 2)),
            "dcn": np.fmax.reduce(dcn, axis=1),
            "dcns": dcn,
            "condition": scaled.condition,
            "fisher_log_det": 2 * np.log10(white.values).sum(axis=1),
            "fisher_condition": white.condition**2,
            "sigmas": white.sigmas,
            "offsets": np.linalg.norm(white.matrix @ estimates - self.information, axis=1),
        }
        found["offsets"][found["offsets"] < 1e-7 * np.linalg.norm(self.information, axis=0)] = 0.0
        if self.optimum is not None:
            felt = columns(self._felt, sets)
            bias = self.optimum.cleaned(np.nan_to_num(felt @ estimates - self._felt))
            floor = np.broadcast_to(self._floor, (len(sets), *self._floor.shape))
            noise = np.concatenate([felt @ white.inverse, floor], axis=2)
            found["biases"] = np.maximum((bias * (self.optimum.hessian @ bias)).sum(axis=1) / 2, 0.0)
            found["noise_loss"] = self.optimum.loss(noise)
            found["back_off_loss"] = self.optimum.back_off(np.concatenate([bias, noise], axis=2))
        return found

    def idle_loss(self) -> float:
        """The loss, with its back-off, if no parameter is updated."""
        assert self.optimum is not None
        errors = np.hstack([self._felt, self._floor])
        return float(self.optimum.loss(errors) + self.optimum.back_off(errors))


def columns(matrix: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """A stack of matrices, each with the columns of one set."""
    return np.moveaxis(matrix[:, sets], 0, 1)
