"""The loss of names that are independent given one normal factor, by convolution at each node of a quadrature.

A name defaults when `loading * factor + rest * noise` lies under its threshold. It then loses `units` steps of a grid,
or one more with the probability `part`.
"""

import math

import numpy as np

from npi_dist.kernels.jit import Floats, Integers, kernel, routine

_ROOT_HALF = math.sqrt(0.5)
_RUN = 512  # cells that stay in the nearest cache
_SETTLED = 7.0  # deviations from its threshold, beyond which a name's fate no longer turns on the factor


@routine
def _normal(x: float) -> float:
    return 0.5 * math.erfc(-x * _ROOT_HALF)


@routine
def _chance(room: float, rest: float) -> float:
    return _normal(room / rest) if rest > 0 else 1.0 if room > 0 else 0.0


@kernel
def distance(before: Floats, after: Floats, rest: Floats) -> float:
    """How many standard deviations the names' joint law moves, as the room under their thresholds changes.

    This is the Fisher distance, unless one name's own step is the larger.
    """
    squares, widest = 0.0, 0.0
    for i in range(len(rest)):
        if rest[i] > 0:
            x, y = before[i] / rest[i], after[i] / rest[i]
            if min(x, y) < _SETTLED and max(x, y) > -_SETTLED:
                widest = max(widest, abs(x - y))
                squares += (math.asin(math.sqrt(_normal(x))) - math.asin(math.sqrt(_normal(y)))) ** 2
    return max(2 * math.sqrt(squares), widest)


@kernel
def factor_panels(
    threshold: Floats, loading: Floats, rest: Floats, stops: Floats, most: float, slight: float
) -> Floats:
    """The edges of panels that include `stops`, each at most that `distance` wide unless its probability is slight."""
    edges = [stops[0]]
    width = most / 2
    for stop in stops[1:]:
        while edges[-1] < stop:
            low = edges[-1]
            high = min(low + width, stop)
            moved = distance(threshold - loading * low, threshold - loading * high, rest)
            mass = abs(_normal(-abs(low)) - _normal(-abs(high))) if low * high > 0 else 1.0
            if moved > most and mass > slight:
                width = (high - low) * max(0.25, 0.9 * most / moved)
            else:
                edges.append(high)
                width = min(most / 2, width * (2.0 if moved < 0.4 * most or mass <= slight else 1.0))
    return np.array(edges)


@kernel
def cumulants(threshold: Floats, loading: Floats, rest: Floats, loss: Floats, scale: Floats, factor: Floats) -> Floats:
    """(node, 5): the loss's first four cumulants, and roughly the sum of the spans that a convolution passes over."""
    found = np.zeros((len(factor), 5))
    for node in range(len(factor)):
        first = second = third = fourth = spans = most = 0.0
        for i in range(len(loss)):
            p, amount = _chance(scale[node] * threshold[i] - loading[i] * factor[node], rest[i]), loss[i]
            variance = p * (1 - p) * amount * amount
            first += p * amount
            second += variance
            third += variance * amount * (1 - 2 * p)
            fourth += variance * amount * amount * (1 - 6 * p * (1 - p))
            if p * (1 - p) > 1e-15:
                most += amount
                spans += min(most, 14 * math.sqrt(second) + 3 * amount)
        found[node, 0], found[node, 1], found[node, 2], found[node, 3] = first, second, third, fourth
        found[node, 4] = spans
    return found


@routine
def _add_name(law: Floats, out: Floats, p: float, units: int, part: float) -> None:
    """`out` is `units + 1` longer than `law`."""
    size, stay, near, far = len(law), 1 - p, p * (1 - part), p * part
    for at in range(min(size, units + 1)):
        out[at] = stay * law[at]
    for at in range(size, units + 1):
        out[at] = 0.0
    out[units] += near * law[0]
    both = max(size - units - 1, 0)  # cells that are reached with a default and without
    moved, same, later = out[units + 1 :], law[units + 1 :], law[1:]
    for at in range(both):
        moved[at] = stay * same[at] + near * later[at] + far * law[at]
    moved, later, earlier = moved[both:], later[both:], law[both:]
    for at in range(size - 1 - both):
        moved[at] = near * later[at] + far * earlier[at]
    out[size + units] = far * law[size - 1]


@routine
def _convolve(
    chance: Floats, units: Integers, part: Floats, cut: float, room: Floats, windows: Integers, keep: bool
) -> int:
    """Row i of `windows` becomes the law of the first i names: its place in `room`, its length and its lowest loss.

    Each end of a law sheds a probability of up to `cut`. Earlier laws are overwritten, unless they are to be kept.
    Returns the room that keeping them takes.
    """
    room[0] = 1.0
    start, size, lowest, used, half = 0, 1, 0, 1, len(room) // 2
    windows[0, 0], windows[0, 1], windows[0, 2] = start, size, lowest
    for i in range(len(chance)):
        if chance[i] == 1 and part[i] == 0:
            lowest += units[i]
        elif chance[i] > cut:
            to, length = used if keep else half if start < half else 0, size + units[i] + 1
            out = room[to : to + length]
            _add_name(room[start : start + size], out, chance[i], units[i], part[i])
            used += length
            low, high, shed = 0, length - 1, out[0]
            while shed <= cut and low < high:
                low += 1
                shed += out[low]
            shed = out[high]
            while shed <= cut and low < high:
                high -= 1
                shed += out[high]
            start, size, lowest = to + low, high - low + 1, lowest + low
        windows[i + 1, 0], windows[i + 1, 1], windows[i + 1, 2] = start, size, lowest
    return used


@routine
def _chances(threshold: Floats, loading: Floats, rest: Floats, node: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = _chance(node[0] * threshold[i] - loading[i] * node[1], rest[i])


@kernel
def add_laws(names: Floats, units: Integers, nodes: Floats, shed: float, law: Floats) -> None:
    """Add each node's weighted law, but for a weight of up to `shed` at each end for each name.

    The rows of `names` are the thresholds, loadings, rests and parts. A node is a scale, a factor and a weight.
    """
    chance, room = np.empty(len(units)), np.empty(2 * len(law))
    windows = np.empty((len(units) + 1, 3), np.int64)
    for node in nodes:
        _chances(names[0], names[1], names[2], node, chance)
        _convolve(chance, units, names[3], min(shed / node[2], 1e-4), room, windows, False)
        start, size, lowest = windows[-1]
        given, total, weight = room[start : start + size], law[lowest : lowest + size], node[2]
        for at in range(size):
            total[at] += weight * given[at]


@routine
def _sum(terms: Floats) -> float:
    """By folding them in half, which is vectorised. It spoils them."""
    size = len(terms)
    while size > 1:
        half = size // 2
        upper = terms[size - half : size]
        for at in range(half):
            terms[at] += upper[at]
        size -= half
    return float(terms[0])


@routine
def _walk_back(
    chance: Floats, units: Integers, part: Floats, laws: Floats, windows: Integers, room: Floats, out: Floats
) -> None:
    """Add each name's mean steps lost, each weighted by the worth of the final loss, which is row 0 of `room`.

    The worth of the loss of the earlier names alone is the mean worth of where it leads.
    """
    worth, earlier, terms = room[0], room[1], room[2]
    for i in range(len(chance) - 1, -1, -1):
        start, size, lowest = windows[i]
        law, steps, after = laws[start : start + size], units[i], windows[i + 1, 2]
        stay, near, far = 1 - chance[i], chance[i] * (1 - part[i]), chance[i] * part[i]
        worth[lowest:after] = 0.0  # what was shed
        worth[after + windows[i + 1, 1] : lowest + size + steps + 1] = 0.0
        here, there, beyond, to = worth[lowest:], worth[lowest + steps :], worth[lowest + steps + 1 :], earlier[lowest:]
        for first in range(0, size, _RUN):
            a, b, c, d, e = here[first:], there[first:], beyond[first:], to[first:], law[first:]
            count = min(_RUN, size - first)
            for at in range(count):
                d[at] = stay * a[at] + near * b[at] + far * c[at]
            for at in range(count):
                terms[at] = e[at] * (near * steps * b[at] + far * (steps + 1) * c[at])
            out[i] += _sum(terms[:count])
        worth, earlier = earlier, worth


@kernel
def add_tail_losses(
    names: Floats, units: Integers, nodes: Floats, shed: float, quantile: Integers, share: Floats, out: Floats
) -> None:
    """Add to `out`, (level, name), the mean steps lost beyond each quantile, and that `share` of those lost at it."""
    cells = units.sum() + len(units) + 1
    chance, room, back, laws = np.empty(len(units)), np.empty(2 * cells), np.empty((3, cells)), np.empty(0)
    worth = back[0]
    windows = np.empty((len(units) + 1, 3), np.int64)
    for node in nodes:
        _chances(names[0], names[1], names[2], node, chance)
        cut, kept = min(shed / node[2], 1e-4), False
        needed = _convolve(chance, units, names[3], cut, room, windows, False)
        _, size, lowest = windows[-1]
        for level in range(len(quantile)):
            if quantile[level] < lowest:
                for i in range(len(units)):
                    out[level, i] += node[2] * chance[i] * (units[i] + names[3, i])
            elif quantile[level] < lowest + size:
                if not kept:
                    laws = laws if len(laws) >= needed else np.empty(needed)
                    kept = _convolve(chance, units, names[3], cut, laws, windows, True) > 0
                worth[lowest : quantile[level]] = 0.0
                worth[quantile[level] : lowest + size] = node[2]
                worth[quantile[level]] *= share[level]
                _walk_back(chance, units, names[3], laws, windows, back, out[level])
