"""Stages that hold until the plant is steady, before a cycle's computing and again after it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from rto.data.steady_state import SteadyStateTest, as_test
from rto.loop.cycle import Cycle, context_of
from rto.loop.lifecycle import checked
from rto.loop.problems import Problems
from rto.loop.stages import Stage, Traits
from rto.model.sensors import noise_of
from solvers.errors import listing, unknown

_RECENT = 3  # Samples whose median stands for "now".


@dataclass(kw_only=True)
class _SteadyStateStage(Stage):
    test: SteadyStateTest | str | Mapping[str, Any] = "drift"
    key_tags: Sequence[str] | None = None

    def prepare(self, problems: Problems) -> None:
        tags = [self.key_tags] if isinstance(self.key_tags, str) else self.key_tags or problems.tags
        self._keys = np.array([noise_of(problems.sensors).index(tag) for tag in tags])
        if isinstance(self.test, Mapping):
            options = dict(self.test)
            named = as_test(options.pop("name", "drift"), len(tags))
            known = {field.name: getattr(named, field.name) for field in fields(named)}
            for option in options.keys() - known:
                raise unknown("steady-state test option", option, known)
            self._test = type(named)(**known | options)
        else:
            self._test = as_test(self.test, len(tags))

    def _doubt(self, cycle: Cycle, samples: np.ndarray) -> str:
        """Why these samples are not steady, or nothing if they are."""
        test, tags = self._test, cycle.problems.tags
        present = ~np.isnan(samples)
        keys = self._keys
        if self.key_tags is None:  # A dead or slow instrument says nothing either way.
            keys = keys[((present.sum(axis=0) >= test.window) & present[-max(test.window // 10, 1) :].any(axis=0))]
        if not keys.size or len(samples) < test.window:
            return f"the test needs {test.window} samples, and there are too few"
        sigmas = noise_of(cycle.problems.sensors).sigmas(np.nan_to_num(self._level(samples)))
        moving = keys[~test(samples[:, keys], sigmas[keys])]
        return f"{listing(tags[i] for i in moving)} moving" if moving.size else ""

    def _level(self, samples: np.ndarray) -> np.ndarray:
        """Each tag's mean over the test's window."""
        window = samples[-self._test.window :]
        counts = np.count_nonzero(~np.isnan(window), axis=0)
        return np.nansum(window, axis=0) / np.where(counts > 0, counts, np.nan)


@dataclass(kw_only=True)
class SteadyState(_SteadyStateStage):
    """Hold until the plant is steady. A plant that gives no samples is steady by definition.

    Args:
        test: a steady-state test, its name, or a mapping of "name" and options.
        key_tags: the tags that must be steady. By default, all that have enough samples.
        average: whether each reading becomes the mean over the test's window. Its stated sigma stays.
    """

    average: bool = True

    _traits = Traits(sees_samples=True)

    def step(self, cycle: Cycle) -> None:
        if cycle.samples is None:
            return
        if doubt := self._doubt(cycle, cycle.samples):
            cycle.hold(f"Not steady: {doubt}.")
        elif self.average:
            cycle.readings = self._level(cycle.samples)


@dataclass(kw_only=True)
class StillSteady(_SteadyStateStage):
    """Read the plant again, and hold if it has left the steady state that the setpoints were computed for.

    Args:
        test, key_tags: as for the first check.
        shift: how many sigmas a key tag may now lie from its mean at the first check.
    """

    shift: float = 3.0

    _traits = Traits(guards=True)

    def prepare(self, problems: Problems) -> None:
        super().prepare(problems)
        checked("still-steady: shift", self.shift, strict=True)

    def step(self, cycle: Cycle) -> None:
        if cycle.samples is None or (later := context_of(cycle).plant.read_again(cycle)) is None:
            return
        before = self._level(cycle.samples)
        later = np.where(np.isnan(cycle.readings + before), np.nan, later) if self.key_tags is None else later
        allowed = self.shift * noise_of(cycle.problems.sensors).sigmas(before) + 1e-6 * np.abs(before)
        shifted = self._keys[(np.abs(np.median(later[-_RECENT:], axis=0) - before) > allowed)[self._keys]]
        if shifted.size:
            cycle.hold(f"No longer at the same steady state: {listing(cycle.problems.tags[i] for i in shifted)} moved.")
        elif doubt := self._doubt(cycle, later):
            cycle.hold(f"No longer steady: {doubt}.")
