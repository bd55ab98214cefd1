"""One slot of a task with queues, from the priorities to the queues of the next slot.

    for each subband:  selection → precoder → power → SINR
    then:              link → queues and feedback → any uplink slots → the next slot's features

Every such slot goes through `play_slot`. A subband's stages have two implementations. `_serve`
works on the Gram matrix, for zero-forcing on priorities. A `Resource` serves any other subband: it
takes admissions one at a time, other precoders, and the user's own functions. Either way the result
is recorded in the slot's `Outcome`, from which the later stages work.
"""

from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Complexes, Floats
from ma_gym.compiled.jit import inlined_kernel, kernel, writable_when_unpickled
from ma_gym.link.blocks import subbands_held
from ma_gym.link.rates import shannon
from ma_gym.link.tdd import share_of
from ma_gym.precoding.drop import MIN_GAIN
from ma_gym.selection import equal_power, from_gram
from ma_gym.selection.gram_table import DECLINED, Workspace, new_workspace
from ma_gym.selection.planning import fill_plan
from ma_gym.selection.priority import set_weights
from ma_gym.tasks.traffic.features import open_slot
from ma_gym.tasks.traffic.harq import Harq, send_blocks
from ma_gym.tasks.traffic.outcome import Outcome, record
from ma_gym.tasks.traffic.queues import QueueState, send_at_rates, take_arrivals
from ma_gym.tasks.traffic.view import QueueView, lower_needs

NO_PRIORITIES, NO_WORKSPACE = np.empty(0), new_workspace(0, 0)


@writable_when_unpickled
class Grams(NamedTuple):
    """All that `_serve` needs of the channels h and of their estimates ĥ."""

    known: Complexes  # (subbands, K, K) ĥ_jᴴ ĥ_k
    cross: Complexes  # (subbands, K, K) h_jᴴ ĥ_k, or empty if the estimates are exact
    gains: Floats  # (subbands, K) ‖ĥ_k‖²
    trust: float  # That of the error model,
    leakage: float  # and its leakage for each antenna.
    power: float  # The budget of a subband, in units of the noise power.
    is_equal: bool  # Whether it is shared equally. If not, it is waterfilled on exact channels.


_NOTHING = np.empty((0, 0, 0), np.complex128)
NO_GRAMS = Grams(_NOTHING, _NOTHING, np.empty((0, 0)), 1.0, 0.0, 0.0, False)


@writable_when_unpickled
class Slot(NamedTuple):
    """The episode's state, for as long as one estimate of the channels holds."""

    queues: QueueState
    harq: Harq
    queue_view: QueueView
    outcome: Outcome
    grams: Grams
    next_estimate: int  # The first slot that has another estimate, and so another `queue_view`.
    arrival_slots: int  # From this slot on, no frames arrive.


@kernel
def play_slot(s: Slot, log_weights: Floats, w: Workspace, closes: bool) -> bool:
    """Go on from the open subband, and return whether the last subband has been served.

    If it has not, a `Resource` must serve the subband that is now open, and record it in the
    outcome. The next call then goes on from there.

    Args:
        s: The state, which is changed in place.
        log_weights: (K,) the priorities; or `NO_PRIORITIES`, if the open subband is recorded.
        w: What the selection works in. Without priorities it can be `NO_WORKSPACE`.
        closes: Whether to go on to the link. If not, a policy can still admit more users.
    """
    o, progress = s.outcome, s.outcome.progress[0]
    for subband in range(progress["subband"], len(o.counts)):
        if len(log_weights):
            _serve(s.grams, s.queue_view, o, log_weights, w)
        if not progress["is_served"]:
            return False
        if subband + 1 < len(o.counts):
            lower_needs(s.queue_view, o.users[subband, : o.counts[subband]], o.expected)
            progress["subband"], progress["is_served"] = subband + 1, False
    if closes:
        _send(s.queues, s.harq, o, s.queue_view.queues.margins_db)
        _open_next(s)
    return True


@kernel
def _serve(g: Grams, v: QueueView, o: Outcome, log_weights: Floats, w: Workspace) -> None:
    """Selection, zero-forcing, power and SINR on the open subband, unless they are declined."""
    subband, waiting = o.progress[0]["subband"], v.queues
    gram, gains, weights = g.known[subband], g.gains[subband], w.user_weights
    for k in range(len(weights)):
        weights[k] = gains[k] if gains[k] >= MIN_GAIN and waiting.sinr_caps[k] > 0 else 0.0
    set_weights(weights, log_weights, weights)

    if g.is_equal:
        needs = waiting.backoffs, waiting.needed_sinr
        fill_plan(w.plan, gains, g.trust, g.leakage, v.link.gap, *needs)
        n = equal_power.select(w, gram, weights, waiting.power_weights, g.power)
    else:
        n = from_gram.select(w, gram, weights, waiting.sinr_caps, g.power)
    if n == DECLINED:
        return

    if g.is_equal:
        equal_power.fill_expected_sinr(w, n, g.power)
    else:
        for i in range(n):
            w.expected[i] = w.powers[i] / w.inverse_gains[i]
    if len(g.cross):
        equal_power.fill_true_sinr(w, n, g.cross[subband])
    for i in range(n):
        w.sinr[i] = w.sinr[i] if len(g.cross) else w.expected[i]
        w.rates[i] = 0.0 if v.has_mcs else shannon(w.sinr[i])
    record(o, w.users[:n], w.sinr, w.expected, w.rates)


@kernel
def _send(q: QueueState, h: Harq, o: Outcome, margins_db: Floats) -> None:
    """The link and the queues: one block for each user on the NR link, or else its mean rate."""
    (count, subbands), share = o.sinr.shape, share_of(q.pattern, q.report[0]["slot"])
    users, rates, n, served = o.receivers, o.mean_rates, 0, 0
    for k in range(count if share > 0 else 0):
        if o.is_admitted[k]:
            users[n], rates[n] = k, 0.0
            for b in range(subbands):
                rates[n] += share * o.rates[k, b] / subbands
            n, served = n + 1, served + subbands_held(o.expected[k])
    if h.feedback_slots:
        send_blocks(q, h, users[:n], o.sinr, o.expected, margins_db, served / subbands)
    else:
        send_at_rates(q, users[:n], rates, served / subbands)


@inlined_kernel
def _open_next(s: Slot) -> None:
    """Pass any uplink slots, and open the next. After a new estimate, the caller describes it."""
    q, o, progress, report = s.queues, s.outcome, s.outcome.progress[0], s.queues.report[0]
    closed_at = report["slot"]
    while True:
        if report["slot"] >= s.arrival_slots and not report["frames_waiting"]:
            progress["is_last"] = True
            return
        if share_of(q.pattern, report["slot"]) > 0 or report["slot"] == q.last_due:
            break
        take_arrivals(q)
        _send(q, s.harq, o, s.queue_view.queues.margins_db)  # Nothing, but its deadlines pass.
    progress["subband"], progress["is_served"] = 0, False
    for k in range(len(q.waiting)):
        q.waiting[k] = (0 if o.is_admitted[k] else q.waiting[k] + 1) + report["slot"] - closed_at
    if report["slot"] < s.next_estimate:
        open_slot(q, s.harq, s.queue_view)
