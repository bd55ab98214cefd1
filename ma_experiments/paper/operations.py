"""The work of RSS and SUS, counted so that it does not depend on an implementation or a machine.

With A antennas and n users admitted, in complex multiplications:

- RSS examines a user by its gain and its n overlaps: (n + 1) A.
- SUS examines every user outside the schedule in every round. It keeps their residual gains up to
  date with one new overlap, A each, which is the cheapest way known to us.
- An admission that is tried takes n A for the residual, and n (n + 1) / 2 for the Schur update.
- The precoders of N users take A N (N + 1) / 2.
"""

from typing import NamedTuple

import numpy as np

from baselines.paper.rss import RSS
from baselines.paper.sus import SUS
from ma_experiments.paper.study import SNRS_DB, Point, Study
from ma_experiments.paper.timing import MAX_TIMED_DROPS, Times
from ma_gym import Drop, ZeroForcing
from ma_gym.precoding.schur import improves


class Work(NamedTuple):
    """The counts for one drop. A user who is examined in several rounds counts in each."""

    examined: int
    multiplications: int
    admitted: int


def of_rss(rss: RSS, drop: Drop) -> Work:
    """Count RSS's work by repeating its scan, user by user."""
    zf, examined, overlaps, stopped = ZeroForcing(drop), 0, 0, False
    for user in rss.order(drop).tolist():
        examined, overlaps = examined + 1, overlaps + len(zf) + 1
        if zf.residual_gain(user) >= rss.threshold * drop.gains[user] > 0:
            if stopped := not improves(zf.sum_se_with(user), zf.sum_se):
                break
            zf.admit(user)
    return _work(drop, examined, overlaps, len(zf), stopped)


def of_sus(drop: Drop) -> Work:
    """Count SUS's work. A last round admits nobody, unless the users or antennas have run out."""
    admitted = len(SUS().select(drop))
    stopped = admitted < min(drop.num_users, drop.num_antennas)
    examined = sum(drop.num_users - n for n in range(admitted + stopped))
    return _work(drop, examined, examined, admitted, stopped)


def count(study: Study, gain_db: float) -> Times:
    """Count the work on each drop of the timing table, under labels such as "rss examined"."""
    counts: Times = {}
    for point in (Point(gain_db, snr) for snr in SNRS_DB):
        rss = study.policy(point, "rss")
        drops = study.reported_drops(point, range(min(study.drops, MAX_TIMED_DROPS)))
        works = np.array([(of_rss(rss, drop), of_sus(drop)) for drop in drops], np.float64)
        for label, columns in zip(("rss", "sus"), works.transpose(1, 2, 0), strict=True):
            for name, column in zip(Work._fields, columns, strict=True):
                counts[point, f"{label} {name}"] = column
    return counts


def _work(drop: Drop, examined: int, overlaps: int, admitted: int, stopped: bool) -> Work:
    antennas = drop.num_antennas
    trials = sum(n * antennas + n * (n + 1) // 2 for n in range(admitted + stopped))
    precoders = antennas * admitted * (admitted + 1) // 2
    return Work(examined, overlaps * antennas + trials + precoders, admitted)
