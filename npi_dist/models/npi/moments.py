"""The exact mean and deviation of any consortium's default rate, from the covariances of pairs of insurers."""

from functools import cache

import numpy as np
from scipy.special import ndtr

from npi_dist.credit.curves import Floats
from npi_dist.models.npi.structure import Integers, Structure, thresholds_of

Moments = tuple[Floats, Floats]  # the mean and the standard deviation


class ExactMoments:
    """With `at_horizon`, on each deal's insurer horizon, and otherwise at the periods' ends."""

    def __init__(self, structure: Structure, correlation: float, group_correlation: float, *, at_horizon: bool) -> None:
        self._structure = structure
        self._delay = structure.delay * at_horizon
        related = len(np.unique(structure.group)) < len(structure.group)
        self._covariances = {}  # of unrelated and of related insurers, each (curve, curve, period)
        for delay in np.unique(self._delay):
            limits = thresholds_of(structure.cumulative_pd[delay])
            apart = default_covariance(limits[:, None], limits, correlation)
            closer = related and group_correlation > correlation
            together = default_covariance(limits[:, None], limits, group_correlation) if closer else apart
            self._covariances[delay] = apart, together

    def of_all(self, cases: int | None = None) -> Moments:
        """Each (deal, case, period), for the first `cases`."""
        deals, case_count, _ = self._structure.curve.shape
        found = np.array([[self._whole(deal, case) for case in range(cases or case_count)] for deal in range(deals)])
        return found[:, :, 0], np.sqrt(np.maximum(found[:, :, 1], 0))

    def with_each_weakened(self, deal: int) -> Moments:
        """Each (member, event, period): one insurer downgraded, or in default, and the others as in the base case."""
        mean, variance = self._whole(deal, 0)
        before, after = (self._parts(deal, 0, case) for case in (0, 1))
        others = mean - before[0], variance - before[1] - 2 * before[2]
        share = self._structure.share[deal, self._structure.members[deal], None]
        means = np.stack([others[0] + after[0], others[0] + share], axis=1)
        variances = np.stack([others[1] + after[1] + 2 * after[2], others[1]], axis=1)
        return means, np.sqrt(np.maximum(variances, 0))

    def _whole(self, deal: int, case: int) -> tuple[Floats, Floats]:
        mean, own, with_others = self._parts(deal, case, case)
        return mean.sum(axis=0), (own + with_others).sum(axis=0)

    def _parts(self, deal: int, case: int, own_case: int) -> tuple[Floats, Floats, Floats]:
        """Of each member's part of the rate under `own_case`: its mean, its variance, and its covariance with the
        other members' under `case`. Each is (member, period)."""
        structure, members = self._structure, self._structure.members[deal]
        share, own = structure.share[deal, members, None], structure.curve[deal, own_case, members]
        curves, on_curve = _one_hot(structure.curve[deal, case, members])
        held = share * on_curve
        in_group = (structure.group[members, None] == structure.group[members]) @ held
        apart, together = (each[own[:, None], curves] for each in self._covariances[self._delay[deal]])
        terms = (held.sum(axis=0) - in_group)[..., None] * apart + (in_group - held)[..., None] * together
        pd = structure.cumulative_pd[self._delay[deal], own]
        return share * pd, share**2 * pd * (1 - pd), share * terms.sum(axis=1)


def default_covariance(h: Floats, k: Floats, correlation: float) -> Floats:
    """Between the indicators that two latent variables lie under `h` and `k`, by Sheppard's integral over the angle."""
    if correlation == 1:
        return np.asarray(ndtr(np.minimum(h, k)) * ndtr(-np.maximum(h, k)))
    total = np.zeros(np.broadcast_shapes(h.shape, k.shape))
    gap, product = (h - k) ** 2 / 2, h * k
    for angle, weight in zip(*_angles(correlation), strict=True):
        total += weight * np.exp(-gap / np.cos(angle) ** 2 - product / (1 + np.sin(angle)))
    return total / (2 * np.pi)


def gauss_panels(edges: Floats, order: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on each panel between the edges, along the last axis."""
    nodes, weights = _legendre(order)
    half = np.diff(edges)[..., None] / 2
    shape = (*edges.shape[:-1], -1)
    return (edges[..., :-1, None] + half * (1 + nodes)).reshape(shape), (half * weights).reshape(shape)


def _angles(correlation: float) -> tuple[Floats, Floats]:
    """The integrand turns sharply near a right angle, so the panels shrink towards it."""
    end = np.arcsin(correlation)
    starts = np.pi / 2 * (1 - 3.0 ** -np.arange(20))
    return gauss_panels(np.append(starts[starts < end], end), 20) if end > 0 else (np.empty(0), np.empty(0))


@cache
def _legendre(order: int) -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(order)


def _one_hot(values: Integers) -> tuple[Integers, Floats]:
    distinct = np.unique(values)
    return distinct, (values[:, None] == distinct).astype(np.float64)
