"""Choose among priced items whose joint loss is given: by branch and bound, by enumeration, or by local search.

If no item can add to the loss, and the loss is convex in the share bought of each, any tangent of that relaxed loss
bounds every choice from below. Branch and bound then proves its answer. The shares move by the multiplicative step of
A-optimal design. Without such bounds, only enumeration proves anything.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np

# The positions of the chosen items.
Choice = frozenset[int]
# The loss with a share of each item, and what a unit more of each would save. Its tangent must be a lower bound.
Relaxation = Callable[[np.ndarray], tuple[float, np.ndarray]]

_RELAXATION_STEPS = 6
_CLOSE = 1e-9
_FRONT_BY_ENUMERATION = 1024  # Subsets.


class Selector:
    """One search, which remembers every choice that it has evaluated.

    Args:
        loss: of a choice.
        prices: of the items.
        relaxation: if no item can add to the loss.

    Attributes:
        evaluations: how often the loss or its relaxation was computed.
    """

    def __init__(self, loss: Callable[[Choice], float], prices: np.ndarray, relaxation: Relaxation | None) -> None:
        self._loss, self.prices, self._relaxation = loss, prices, relaxation
        self.known: dict[Choice, tuple[float, float]] = {}
        self.evaluations = 0
        self._all = frozenset(range(len(prices)))

    def evaluate(self, choice: Choice) -> tuple[float, float]:
        """Its price and its loss."""
        if choice not in self.known:
            self.evaluations += 1
            self.known[choice] = self._price(choice), self._loss(choice)
        return self.known[choice]

    def best(self, rate: float, budget: float, effort: int) -> tuple[Choice, str]:
        """The affordable choice with the least loss + rate * price, and the proof of that: "" if there is none."""
        end, budget = self.evaluations + effort, budget * (1 + _CLOSE)
        if self._relaxation is None and 2 ** len(self.prices) <= effort:
            self._enumerate(budget)
            return self._best_known(rate, budget), "enumeration"
        self._improve(frozenset(), rate, budget, end)
        self._improve(self._trimmed(budget, end), rate, budget, end)
        proved = self._relaxation is not None and self._branch(rate, budget, end)
        return self._best_known(rate, budget), "branch and bound" if proved else ""

    def front(self, budget: float, effort: int) -> list[tuple[Choice, bool]]:
        """The choices that no cheaper one beats, by price; and for each, whether it is proved best up to the next."""
        end, budget = self.evaluations + effort, budget * (1 + _CLOSE)
        if 2 ** len(self.prices) <= min(effort, _FRONT_BY_ENUMERATION if self._relaxation else effort):
            self._enumerate(budget)
            return [(choice, True) for choice in self._undominated(budget)]
        self._improve(frozenset(), 0.0, budget, end)
        self._trimmed(0.0, end)
        below = -1.0  # No price up to this one needs more work.
        proved = self._relaxation is not None
        while self.evaluations < end and below < budget:
            prices = [self.known[choice][0] * (1 - _CLOSE) for choice in self._undominated(budget)]
            limit = next((price for price in prices if price > max(below, 0.0)), budget)
            before = self._best_known(0.0, limit)
            self._improve(before, 0.0, limit, end)
            if proved and not self._branch(0.0, limit, end):
                break
            # A better choice may leave a gap below its own price.
            if self._best_known(0.0, limit) == before:
                below = limit
        front = self._undominated(budget)
        ends = [*(self.known[choice][0] * (1 - _CLOSE) for choice in front[1:]), budget]
        return [(choice, proved and limit <= below) for choice, limit in zip(front, ends, strict=False)]

    def _price(self, choice: Choice) -> float:
        return math.fsum(self.prices[i] for i in choice)

    def _total(self, choice: Choice, rate: float) -> tuple[float, float]:
        price, loss = self.evaluate(choice)
        return loss + rate * price, price

    def _best_known(self, rate: float, budget: float) -> Choice:
        self.evaluate(frozenset())
        affordable = (choice for choice, (price, _) in self.known.items() if price <= budget)
        return min(affordable, key=lambda choice: self._total(choice, rate))

    def _undominated(self, budget: float) -> list[Choice]:
        front: list[Choice] = []
        least = math.inf
        for choice, (price, loss) in sorted(self.known.items(), key=lambda item: item[1]):
            if price <= budget and loss + _CLOSE * abs(loss) < least:
                if front and price <= self.known[front[-1]][0] * (1 + _CLOSE):
                    front.pop()
                front.append(choice)
                least = loss
        return front

    def _enumerate(self, budget: float) -> None:
        for size in range(len(self.prices) + 1):
            for choice in map(frozenset, combinations(self._all, size)):
                if self._price(choice) <= budget:
                    self.evaluate(choice)

    def _trimmed(self, budget: float, end: int) -> Choice:
        """From everything, drop what saves least for its price until the rest is affordable."""
        choice = self._all
        while self._price(choice) > budget:
            loss, paid = self.evaluate(choice)[1], [i for i in choice if self.prices[i] > 0]
            if self.evaluations >= end or loss == math.inf:
                return frozenset()
            choice = choice - {min(paid, key=lambda i: (self.evaluate(choice - {i})[1] - loss) / self.prices[i])}
        return choice

    def _improve(self, choice: Choice, rate: float, budget: float, end: int) -> None:
        """Add, drop or else exchange one item, for as long as that pays."""
        while self.evaluations < end:
            for moves in (({i} for i in self._all), _exchanges(choice, self._all)):
                near = (other for move in moves if self._price(other := choice ^ move) <= budget)
                within = (other for other in near if self.evaluations < end)
                best = min([choice, *within], key=lambda other: self._total(other, rate))
                if best != choice:
                    choice = best
                    break
            else:
                return

    def _branch(self, rate: float, budget: float, end: int) -> bool:
        """Evaluate every choice that a bound cannot rule out. Returns whether the effort sufficed."""
        prices = self.prices
        best = self._total(self._best_known(rate, budget), rate)[0]
        nodes = [(prices == 0, prices > 0, np.full(len(prices), 0.5))]
        while nodes and self.evaluations < end:
            taken, free, shares = nodes.pop()
            if (left := budget - prices[taken].sum()) < 0:
                continue
            free = free & (prices <= left)
            if not free.any() or best == math.inf:
                most = frozenset(np.flatnonzero(taken | free).tolist())
                total, price = self._total(most, rate)
                best = min(best, total) if price <= budget else best
                if not free.any() or total == math.inf:
                    continue
            target = best - _CLOSE * abs(best) if best < math.inf else best
            bound, worth, shares = self._bound(taken, free, np.where(free, shares, taken * 1.0), rate, left, target)
            if bound >= target:
                continue
            # Going against the relaxation raises the bound by an item's net worth, which may decide that item.
            decided = free & (bound + np.abs(worth) >= target)
            taken, free = taken | (decided & (worth > 0)), free & ~decided
            if not free.any():
                nodes.append((taken, free, shares))
                continue
            item = np.arange(len(prices)) == np.argmax(np.where(free, shares * prices, -1.0))
            nodes += [(taken, free & ~item, shares), (taken | item, free & ~item, shares)]
        return not nodes

    def _bound(
        self, taken: np.ndarray, free: np.ndarray, shares: np.ndarray, rate: float, left: float, target: float
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """A lower bound on the node's totals, each item's saving net of its price, and shares near the relaxed best."""
        assert self._relaxation is not None
        prices, spent = self.prices[free], rate * self.prices[taken].sum()
        bound, worth = -math.inf, np.zeros(len(shares))
        for step in range(_RELAXATION_STEPS):
            self.evaluations += 1
            loss, savings = self._relaxation(shares)
            savings, own = np.maximum(savings[free], 0.0), shares[free]
            # Money is worth the rate or, if the budget runs out, what the first item that it cannot buy would save.
            order = np.argsort(-(returns := savings / prices))
            last = np.searchsorted(np.cumsum(prices[order]), left, side="right")
            money = max(rate, returns[order[last]]) if last < len(order) else rate
            net = savings - money * prices
            tangent = loss + spent + savings @ own - net[net > 0].sum() - ((money - rate) * left if money > rate else 0)
            if tangent > bound:
                bound, worth[free] = tangent, net
            hopeless = step and loss + spent + rate * prices @ own < target
            if bound >= target or hopeless:
                break
            shares[free] = _rebalanced(own * np.sqrt(returns), prices, rate, left)
        return bound, worth, shares


def _rebalanced(wishes: np.ndarray, prices: np.ndarray, rate: float, left: float) -> np.ndarray:
    """The multiplicative step of A-optimal design, scaled to the rate or the budget, whichever is tighter."""
    wishes = np.maximum(wishes, 1e-12 * wishes.max() + 1e-150)
    scales = np.append(0.0, np.sort(1 / wishes))
    scale = np.interp(left, np.minimum(np.outer(scales, wishes), 1.0) @ prices, scales)
    return np.clip(min(scale, rate**-0.5 if rate else math.inf) * wishes, 1e-4, 1.0)


def _exchanges(choice: Choice, everything: Choice) -> Iterator[set[int]]:
    return ({i, j} for i in choice for j in everything - choice)
