"""The protocol of a stage, and the simplest stages.

A cycle reads the plant, then calls its stages in this order:

    validation   may drop readings, or hold
    update       sets `cycle.estimates`, and `cycle.fit` or `cycle.covariance`
    adaptation   calls `cycle.optimize`, or `cycle.probe`
    analysis     may change `cycle.setpoints`, or hold

It stops at the first stage that holds, probes or raises `SolveError`. `catalog.py` gives stages their names.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rto.loop.cycle import Cycle
from rto.loop.lifecycle import Part


@dataclass(frozen=True)
class Traits:
    """How a loop is built around a stage.

    Attributes:
        update: the model update that an adaptation stage gets by default.
        validation, analysis: the stages that `full=True` puts around an adaptation stage.
        guards: whether the stage protects the plant, so that probes pass through it too.
        sees_samples: whether it judges the present samples, and so comes before any late sample is put in.
        remembers: whether an update or adaptation builds on earlier readings, and would count a repeated one twice.
        follows_time: whether an update needs the present readings in every cycle, and takes late samples apart.
        estimates: whether an adaptation stage updates the model by itself, with every parameter and disturbance.
    """

    update: str = "fit"
    validation: tuple[str, ...] = ("screen", "steady-state", "gross-errors")
    analysis: tuple[str, ...] = ("confidence", "objective-gate", "significance", "still-steady")
    guards: bool = False
    sees_samples: bool = False
    remembers: bool = True
    follows_time: bool = False
    estimates: bool = False


class Stage(Part, ABC):
    """One step of a cycle. A new stage implements `step`, and `start` if it remembers anything."""

    _traits: ClassVar[Traits] = Traits()

    def start(self) -> None:
        """Set the memory as it is before the first cycle. Called before every run."""

    @abstractmethod
    def step(self, cycle: Cycle) -> None:
        """Do this stage's work on the cycle."""


def traits_of(stage: Stage) -> Traits:
    return stage._traits  # noqa: SLF001


@dataclass
class NoUpdate(Stage):
    """Keep the model's given parameters and disturbances: the optimizer runs without feedback."""

    _traits = Traits(remembers=False)

    def step(self, cycle: Cycle) -> None:
        cycle.estimates = given = cycle.problems.given
        cycle.covariance = np.zeros((len(given), len(given)))


@dataclass
class TwoStep(Stage):
    """Optimize the updated model as it is."""

    _traits = Traits(remembers=False)

    def step(self, cycle: Cycle) -> None:
        cycle.optimize()


@dataclass
class Monitor(Stage):
    """Optimize nothing: only follow the plant with the model. This suits a case without setpoints."""

    _traits = Traits(analysis=(), remembers=False)

    def step(self, cycle: Cycle) -> None:
        if len(cycle.setpoints):
            cycle.hold("Monitoring only.")
