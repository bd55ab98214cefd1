"""The Gymnasium environment `ModularMIMOSchedTraffic-v0`."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from ma_gym.common.arrays import Complexes, Floats, Ints, Observation
from ma_gym.compiled.jit import with_fixed_types
from ma_gym.envs.measures import NUM_SERVED, SUM_SE, Measure, TradeOff
from ma_gym.envs.scene import Scene, Walk
from ma_gym.precoding.drop import Drop, Queues
from ma_gym.precoding.rates import Solution
from ma_gym.tasks.paper import SchedulingEnv
from ma_gym.tasks.traffic import books, features
from ma_gym.tasks.traffic.arrivals import draw_frames
from ma_gym.tasks.traffic.mix import MIX
from ma_gym.tasks.traffic.settings import TrafficSettings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PERCENT: dict[str, Any] = {"unit": "%", "scale": 100, "is_share": True}
_FRAMES = ("frames_missed", "frames_delivered")
MISSED = Measure(
    "missed_share", "missed", decimals=2, lower_is_better=True, per=_FRAMES, **_PERCENT
)
SATISFIED = Measure(
    "satisfied_share", "satisfied users", decimals=1, per="users_with_frames", **_PERCENT
)
MEAN_DELAY = Measure(
    "mean_delay_s", "mean delay", "ms", scale=1e3, decimals=2, per="frames_delivered"
)
LONG_DELAY = Measure(
    "delay_99th_percentile_s", "99% delay", "ms", scale=1e3, decimals=1, quantile=(0.99, "delays_s")
)
SENT_SUM_SE = Measure(SUM_SE, SUM_SE.label, SUM_SE.unit, per="slot")
SERVED_IN_A_SLOT = Measure(NUM_SERVED, NUM_SERVED.label, decimals=1, per="slot")

_MARGIN_DB = 2  # With channel errors, unless it is set.

_take_arrivals, _close = with_fixed_types(books.take_arrivals), with_fixed_types(books.close)
_totals, _describe = with_fixed_types(books.totals), with_fixed_types(features.describe)


class TrafficSchedulingEnv(SchedulingEnv):
    """Users stream video, and a frame counts only if all of it arrives by its deadline.

    It differs from `SchedulingEnv` as follows.

    Actions: stop closes the slot, as does having nobody left to admit. A user with an empty queue
    is masked. Power is waterfilled, but nobody gets more than empties their queue.

    Observation: `TRAFFIC_FEATURES` follow the usual ones. They hold for the whole slot, and are 0
    for a user with an empty queue. docs/traffic.md defines them.

    Reward: minus the number of frames that are discarded as the slot closes.

    End: terminated once `num_slots` have closed and all queues are empty. Truncated after
    2 (K + 1) steps in one slot; every frame of the episode not yet delivered is then missed.

    Info: over the slots closed so far, "frames_missed", "frames_delivered", "missed_share",
    "satisfied_share" of the "users_with_frames", "mean_delay_s" and "delay_99th_percentile_s" of
    the frames delivered, and the mean "sum_se" (of the bits sent) and "num_served" of a slot.
    "slot" counts those slots, and "frames_waiting" the frames that they left in the queues.

    Arguments: any field of `TrafficSettings`.
    """

    settings: TrafficSettings
    settings_type = TrafficSettings
    own_features = features.TRAFFIC_FEATURES
    objective = MISSED
    not_in_table = (SENT_SUM_SE, SERVED_IN_A_SLOT, *_FRAMES)
    measures = (*not_in_table, MISSED, SATISFIED, MEAN_DELAY, LONG_DELAY)
    trade_off = TradeOff("delay", MEAN_DELAY, (MISSED,))
    rivals = (
        "deadline-index",
        "edf",
        "exp-rule",
        "log-rule",
        "m-lwdf",
        "proportional-fair",
        "max-weight",
    )
    yardsticks = ("greedy-all", "round-robin")  # They ignore deadlines, and yet beat most rules.
    shipped_agent = "pretrained-traffic"
    mix = MIX
    usual_actions = "priorities"

    _walk: Walk
    _books: books.Books
    _slots: int  # Closed so far,
    _served: int  # and the users served in them.
    _link: tuple[Drop, Complexes | None, Floats, Floats, Observation]

    @property
    def backlog_bits(self) -> Floats:
        """(K,) what each user had waiting as this slot began."""
        return self._queues.backlog * self.settings.bits_per_rate * self.is_running

    @property
    def slots_left(self) -> Ints:
        """(K,) for each user's oldest frame, this slot included; 0 for an empty queue."""
        return self._queues.slots_left * self.is_running

    @property
    def bit_counts(self) -> dict[str, Floats]:
        """(K,) each: the bits "arrived", "sent" and "discarded" so far."""
        self._current()
        kinds = ("arrived", "sent", "discarded")
        return {kind: getattr(self._books, f"{kind}_bits").copy() for kind in kinds}

    @property
    def delays_s(self) -> dict[float, int]:
        """How many of the frames delivered so far took each delay, in seconds."""
        counts, slot_s = self._books.delays, self.settings.slot_s
        return {slots * slot_s: int(counts[slots]) for slots in counts.nonzero()[0].tolist()}

    @property
    def num_entries(self) -> int:
        return super().num_entries + self.num_users**2 // 4 + self.settings.num_frames

    def start_episode(self, scene: Scene) -> None:
        settings, rng = self.settings, self.np_random
        frames = draw_frames(settings, rng)
        self._books = books.open_books(frames, self.num_users, settings.deadline_slots)
        self._walk = Walk(scene, settings.speed_m_per_s * settings.slot_s, rng)
        self._slots = self._served = 0
        self._report()
        self._observe_link()
        self._open_next()

    def worth(self) -> float:
        return 0.0 - self.report["frames_missed"]

    def next_slot(self) -> bool:
        (zf, slot), settings = self._current(), self.settings
        _close(self._books, self._slots, zf.users, slot.rates, settings.bits_per_rate)
        self._slots += 1
        self._served += int(slot.tally[0]["served"])
        if not self._report() and self._slots >= settings.arrival_slots:
            return False
        if self._walk.is_moving or settings.error_model is not None:
            self._walk.advance()
            self._observe_link()
        self._open_next()
        return True

    def forfeit(self) -> None:
        books.discard_all(self._books)
        self._report()

    def warn_of_time_limit(self) -> None:
        warnings.warn(
            "max_episode_steps has cut an episode short. Its measures leave out the frames still "
            'waiting, which info["frames_waiting"] counts, and all later ones, so they flatter the '
            "policy. For shorter episodes that settle every frame, set num_slots instead.",
            stacklevel=1,
        )

    def draw_panel(self, axes: "Axes", drop: Drop, solution: Solution) -> None:
        from ma_gym.tasks.traffic.panel import draw_queues  # Loads matplotlib.

        draw_queues(axes, drop, solution, self.settings.bits_per_rate, self.report)

    @property
    def _queues(self) -> Queues:
        queues = self.drop.queues
        assert queues is not None
        return queues

    def _observe_link(self) -> None:
        """What is known of the channels. It holds until users move, or are estimated anew."""
        drop, truth = self._walk.scene.observe(self.np_random)
        snrs, error = drop.gains * drop.power, drop.error_model
        margin_db, losses = self.settings.margin_db, np.ones(self.num_users)
        if truth is not None:  # Or a queue would be emptied only when the errors happened to help.
            margin_db = _MARGIN_DB if margin_db is None else margin_db
            losses = (1 + error.leakage * snrs / drop.num_antennas) / error.trust
        losses = losses * 10 ** ((margin_db or 0) / 10)
        self._link = drop, truth, snrs, losses, drop.correlations

    def _open_next(self) -> None:
        (drop, truth, snrs, losses, squares), count = self._link, self.num_users
        sizes, slots_left = np.zeros((6, count)), np.empty(count, np.int64)
        backlog, oldest, average, ceilings, typical, crowding = sizes
        _take_arrivals(self._books, self._slots, backlog, oldest, slots_left)
        average[:] = self._books.average_bits
        sizes /= self.settings.bits_per_rate
        waiting, deadline = slots_left.nonzero()[0].copy(), self._books.deadline
        queues = Queues(
            waiting, backlog, oldest, slots_left, deadline, ceilings, typical, average, crowding
        )
        columns = np.zeros((len(features.TRAFFIC_FEATURES), count), np.float32)
        _describe(queues, snrs, losses, squares, columns)
        self.open_slot(drop.with_queues(queues), truth)
        first = self.feature_names.index(features.TRAFFIC_FEATURES[0])
        self.slot.columns[first : first + len(columns)] = columns

    def _report(self) -> int:
        """Bring the info up to date, and return the number of frames waiting."""
        waiting, missed, delivered, bits = _totals(self._books)
        satisfied, judged = books.satisfied_share(self._books.missed, self._books.delivered)
        mean, longest = books.delay_statistics(self._books.delays, delivered)
        settings, slots = self.settings, max(self._slots, 1)
        self.report = {
            "sum_se": bits / settings.bits_per_rate / slots,
            "num_served": self._served / slots,
            "frames_missed": int(missed),
            "frames_delivered": int(delivered),
            "frames_waiting": int(waiting),
            "users_with_frames": int(judged),
            "missed_share": float(missed / max(missed + delivered, 1)),
            "satisfied_share": float(satisfied),
            "mean_delay_s": float(mean * settings.slot_s),
            "delay_99th_percentile_s": float(longest * settings.slot_s),
            "slot": self._slots,
        }
        return waiting
