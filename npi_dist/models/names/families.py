"""Groups names so that each group's bound is tight. A poor grouping costs time, and never accuracy."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from npi_dist.kernels.defaults import Family
from npi_dist.kernels.jit import Floats, Integers
from npi_dist.kernels.random_bits import new_stream
from npi_dist.models.names.law import DefaultLaw

_PILOT = 512  # scenarios on which a grouping is tried
_SAMPLE = 4096  # names on which it is chosen
_PROBES = 24  # names that stand for a group
_MOST_FAMILIES = 256

Split = Callable[[Integers], list[Integers]]  # parts any names as the sample was parted


class Group(NamedTuple):
    names: Integers  # in the law, and in the family's order
    family: Family
    levels: int  # worth sorting a batch's scenarios into


class _Choice(NamedTuple):
    nanoseconds: float  # a scenario
    split: Split


def group_names(law: DefaultLaw, apart: Integers, batch: int) -> tuple[list[Group], float]:
    """The groups, and the nanoseconds that they take a scenario. Names that differ in `apart` are never together."""
    pilot, groups, nanoseconds = _Pilot(law), [], 0.0
    for kind in np.unique(apart):
        names = np.flatnonzero(apart == kind)
        sample = _evenly(names[np.argsort(law.pd[names], kind="stable")], _SAMPLE)
        choice = pilot.best(sample, len(names) / len(sample))
        groups += [_group(law, part, batch) for part in choice.split(names) if len(part)]
        nanoseconds += choice.nanoseconds
    return groups, nanoseconds


class _Pilot:
    def __init__(self, law: DefaultLaw) -> None:
        rng = np.random.Generator(np.random.SFC64(0))
        self._law, self._factors = law, law.factors.draw(rng, new_stream(rng), _PILOT)
        self._spread = self._factors.std(axis=1)

    def best(self, sample: Integers, weight: float) -> _Choice:
        """Halving alone, or first parting the names by their strongest factor, as in a model of sectors."""
        halved, strongest = self._halve(sample, weight, _MOST_FAMILIES), self._strongest(sample)
        kinds = np.unique(strongest).tolist()
        if len(kinds) == 1:
            return halved
        parts = {kind: self._halve(sample[strongest == kind], weight, _MOST_FAMILIES // len(kinds)) for kind in kinds}

        def split(names: Integers) -> list[Integers]:
            own = self._strongest(names)
            rest = names[~np.isin(own, kinds)]
            return [rest, *(each for kind, part in parts.items() for each in part.split(names[own == kind]))]

        by_factor = _Choice(sum(part.nanoseconds for part in parts.values()), split)
        return by_factor if by_factor.nanoseconds < halved.nanoseconds else halved

    def _strongest(self, names: Integers) -> Integers:
        first = self._law.factors.gammas.stop if self._law.normal else 1
        pulls = np.abs(self._law.vectors[names, first:])
        return np.asarray(pulls.argmax(axis=1) if pulls.shape[1] else np.zeros(len(names), np.int64))

    def _halve(self, sample: Integers, weight: float, most: int) -> _Choice:
        sizes, directions = self._law.sizes_and_directions(sample)
        low, high, radius = _enclose(directions)
        sorting, thinning, wasted = self._costs(sizes, directions, weight * len(sample), (low, high, radius))
        whole = _Choice(sorting + thinning, lambda names: [names])
        column = int(np.argmax((high - low) * self._spread))
        middle = directions[:, column].mean()
        lower = directions[:, column] <= middle
        if wasted < sorting or most < 2 or lower.all() or not lower.any():
            return whole
        left, right = (self._halve(sample[side], weight, most // 2) for side in (lower, ~lower))

        def split(names: Integers) -> list[Integers]:
            entries = self._law.vectors[names, column] / (1 if self._law.normal else self._law.pd[names])
            return left.split(names[entries <= middle]) + right.split(names[entries > middle])

        halves = _Choice(left.nanoseconds + right.nanoseconds, split)
        return halves if halves.nanoseconds < whole.nanoseconds else whole

    def _costs(
        self, sizes: Floats, directions: Floats, names: float, enclosure: tuple[Floats, Floats, float]
    ) -> tuple[float, float, float]:
        """Nanoseconds a scenario: to sort, to thin, and the part of that which a tighter bound could save."""
        low, high, radius = enclosure
        active = (low != 0) | (high != 0)
        first, *rest = np.flatnonzero(active) if active.any() else [0]
        low, high, factors = low[:, None], high[:, None], self._factors
        box = ((high - low)[rest] / 2 * np.abs(factors[rest])).sum(axis=0)
        ball = radius * np.sqrt((factors[rest] ** 2).sum(axis=0))
        bound = np.maximum(low[first] * factors[first], high[first] * factors[first])
        bound += ((high + low)[rest] / 2 * factors[rest]).sum(axis=0) + np.minimum(box, ball)

        probes = _evenly(np.arange(len(sizes)), _PROBES)
        join = np.add if self._law.normal else np.multiply
        own = np.einsum("nk,ks->ns", directions[probes], factors)
        candidates, defaults = (
            names * self._law.chance(join(sizes[probes, None], each)).mean() for each in (bound, own)
        )
        each = 8 + 0.8 * len(rest)
        return 8 + 2.5 * len(rest), each * candidates, each * (candidates - defaults)


def _evenly(names: Integers, most: int) -> Integers:
    return names if len(names) <= most else names[((np.arange(most) + 0.5) * (len(names) / most)).astype(np.int64)]


def _enclose(directions: Floats) -> tuple[Floats, Floats, float]:
    """A box, and the radius around its centre of all but the first column that is not zero."""
    low, high = directions.min(axis=0), directions.max(axis=0)
    rest = int(np.argmax((low != 0) | (high != 0))) + 1
    offsets = directions[:, rest:] - (low + high)[rest:] / 2
    return low, high, math.sqrt(np.einsum("nk,nk->n", offsets, offsets).max())


def _group(law: DefaultLaw, names: Integers, batch: int) -> Group:
    names = names[np.argsort(law.vectors[names, 0] if law.normal else law.pd[names], kind="stable")]
    sizes, directions = law.sizes_and_directions(names)
    columns = np.flatnonzero(law.vectors[names].any(axis=0))
    odd = len(columns) % 2 or 2 * (len(columns) == 0)  # the kernel takes columns in pairs, so zeros fill the last
    vectors, directions = (np.pad(each[:, columns], [(0, 0), (0, odd)]) for each in (law.vectors[names], directions))
    low, high = directions.min(axis=0), directions.max(axis=0)
    offsets = directions[:, 1:] - (low + high)[1:] / 2
    radius = math.sqrt(np.einsum("nk,nk->n", offsets, offsets).max())

    # Narrower bands and levels waste fewer candidates, and make more tiles to set up.
    defaults = max(batch * float(law.pd[names].sum()), 1.0)
    step = min(max(math.sqrt(6000 / defaults), 0.02), 1.0)
    log_pd = 3 * sizes / math.sqrt(1 + float(((low + high) ** 2).sum()) / 4) if law.normal else np.log(sizes)
    ends = np.append(np.flatnonzero(np.diff(np.floor(np.maximum(log_pd, -24) / step))) + 1, len(names))
    family = Family(vectors, np.pad(columns, (0, odd)), low, high, radius, ends, sizes[ends - 1])
    return Group(names, family, min(max(round(math.sqrt(defaults) / 6), 8), 256))
