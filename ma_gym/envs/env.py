"""The environment that every task is a subclass of."""

import copy
import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ma_gym.common import checks
from ma_gym.common.arrays import Bytes, Complexes, Mask, Observation
from ma_gym.compiled.jit import with_fixed_types
from ma_gym.compiled.threads import Turn
from ma_gym.envs.measures import TradeOff
from ma_gym.envs.observation import ERROR_FEATURES, FEATURES
from ma_gym.envs.readable import Readable, true_solution
from ma_gym.envs.scene import Scene, draw_scene, generate_scene
from ma_gym.envs.settings import GEOMETRY, Settings
from ma_gym.envs.slot import (
    CLOSED,
    INVALID,
    OUT_OF_STEPS,
    Slot,
    enough_memory,
    fill,
    open_slot,
    show,
    step,
)
from ma_gym.envs.upcoming import Upcoming
from ma_gym.precoding.drop import Drop
from ma_gym.precoding.priority import as_log_weights
from ma_gym.precoding.rates import Solution
from ma_gym.precoding.zero_forcing import ZeroForcing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ma_gym.envs.viewer import Viewer

_fill, _show, _step = with_fixed_types(fill), with_fixed_types(show), with_fixed_types(step)
_NOT_RUNNING = "No episode is running: call reset() before step()."
_HOOKS = ("update", "worth", "start_episode", "next_slot", "close_slot", "forfeit")


class TaskEnv(Readable, gym.Env[Observation, Any]):
    """Slots of admissions, one a step. `ma_gym.SchedulingEnv` describes the interface.

    A task sets the attributes below, and overrides any of `update`, `worth`, `start_episode` and
    `next_slot`. Training, evaluation and the vector environments need nothing else of it.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 6}  # noqa: RUF012

    settings_type: ClassVar[type[Settings]] = Settings
    own_features: ClassVar[tuple[str, ...]] = ()  # Further columns, filled by `set_feature`.
    objective: ClassVar[str]  # The entry of the final info that a policy is judged by.
    measures: ClassVar[tuple[str, ...]]  # The entries that are saved. A `Measure` adds a label.
    not_in_table: ClassVar[tuple[str, ...]] = ()  # Those that are saved, but not printed.
    trade_off: ClassVar[TradeOff | None] = None
    yardsticks: ClassVar[tuple[str, ...]] = ()  # Ranked on the leaderboard, beside the rivals.
    not_ranked: ClassVar[tuple[str, ...]] = ()  # Rivals that the leaderboard leaves out.
    shipped_agent: ClassVar[str]
    mix: ClassVar[Mapping[str, Any]] = {}  # The keywords of `train.py --mix`, if it has its own.
    usual_actions: ClassVar[str] = "admissions"  # Or "priorities": how it is trained and animated.

    def __init__(
        self,
        render_mode: str | None = None,
        generator: Callable[[np.random.Generator], Drop] | None = None,
        *,
        variations: Sequence[Mapping[str, Any]] = (),
        **settings: Any,
    ) -> None:
        if render_mode is not None:
            checks.choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode, self._generator = render_mode, generator
        self.settings = self.settings_type.from_keywords(settings)
        self.num_users = self.settings.drop_size
        self.feature_names = self._features_of(self.settings)
        self._upcoming: Upcoming | None = None
        self._plan(self.settings, variations)
        for name in self._set_by_every_variation() & settings.keys():
            warnings.warn(
                f"{name} has no effect: every one of the variations sets it", stacklevel=2
            )
        if len(set(self.feature_names)) < len(self.feature_names):
            raise ValueError(f"own_features must have names of their own; got {self.own_features}")
        self.variation = 0  # The index of this episode's, among `variations`.
        self.report: dict[str, Any] = {}  # Further entries of the info.
        self.num_resets = 0
        self.drop_source: int | None = None  # The `source` of this episode's `Scene`.
        shape = (self.num_users, len(self.feature_names))
        self.observation_space = gym.spaces.Box(-1, 1, shape, np.float32)
        self.action_space = gym.spaces.Discrete(self.num_users + 1)
        self._closed: tuple[ZeroForcing, Slot] | None = None  # The slot before, to draw.
        self.slot_memory: Bytes | None = None  # Each slot takes it over, still in the cache.
        self._running, self._turn = False, Turn()
        self._viewer: Viewer | None = None
        self._closed_worth = self._paid = 0.0
        self.is_plain = not self.overrides(*_HOOKS)  # Whether the compiled step is all there is.
        self._updates = self.overrides("update")

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Draw a new drop."""
        super().reset(seed=seed)
        if upcoming := self._upcoming:
            self.variation, self.settings = upcoming.draw(self.np_random)
            self._upcoming = upcoming if upcoming.variations else None
        self._warn_of_stray_settings()
        scene = self._draw(seed, options or {})
        self._state, self._running, self._closed_worth = None, False, 0.0
        self.num_resets, self.drop_source = self.num_resets + 1, scene.source
        self.start_episode(scene)
        self._running, self._paid = True, self.worth()
        observation, mask = _buffers(self.slot)
        self._show(observation, mask)
        if self.render_mode == "human":
            self.render()
        return observation, self._info(0.0, 0, mask, invalid=False)

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Admit a user, or stop."""
        if not self._running:
            raise gym.error.ResetNeeded(_NOT_RUNNING)
        try:
            index = operator.index(action)
        except TypeError:
            index = -1
        slot = self.slot
        observation, mask = _buffers(slot)
        stop = len(observation)
        if not 0 <= index <= stop:
            hint = " For priorities, wrap the environment in PriorityActions."
            raise ValueError(
                f"action must be a whole number from 0 to {stop} (stop); got {action!r}."
                + hint * (np.size(action) == stop)
            )
        with self._turn:
            reward, sum_se, served, outcome = _step(slot, index, observation, mask)
        terminated, truncated = bool(outcome & CLOSED), bool(outcome & OUT_OF_STEPS)
        if not self.is_plain:
            reward, terminated = self.settle(index < stop, outcome, observation, mask)
        self._running = not (terminated or truncated)
        if self.render_mode == "human":
            self.render()
        info = self._info(sum_se, served, mask, bool(outcome & INVALID))
        return observation, float(reward), terminated, truncated, info

    def fill_slot(self, log_weights: ArrayLike) -> None:
        """Admit users by these (K,) priorities. The next step, to stop, returns their reward."""
        if not self._running:
            raise gym.error.ResetNeeded(_NOT_RUNNING)
        slot = self.slot
        with self._turn:
            _fill(slot, as_log_weights(log_weights, slot.columns.shape[1:]))
        self.update()

    def configure(self, **changes: Any) -> None:
        """Change settings from the next reset on. The observation must keep its shape."""
        base, variations = self._upcoming[:2] if self._upcoming else (self.settings, ())
        if clash := [name for name in changes if any(name in each for each in variations)]:
            raise ValueError(f"{clash[0]} would have no effect: the variations set it")
        self._plan(base.changed(changes), variations)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """As in Gymnasium, where `set_attr` ends up. A setting goes to `configure`."""
        if name not in self.settings.names():
            return super().set_wrapper_attr(name, value, force=force)
        self.configure(**{name: value})
        return True

    def get_wrapper_attr(self, name: str) -> Any:
        """As in Gymnasium. A setting's name gives its value as last configured."""
        if name in self.settings.names() and not hasattr(type(self), name) and name != "num_users":
            return getattr(self._upcoming.base if self._upcoming else self.settings, name)
        return getattr(self, name)

    # What a task can override.

    @property
    def rivals(self) -> tuple[str, ...]:
        """The names of the baselines to compare with, starting with the usual reference."""
        return ("zfs",)

    def update(self) -> None:
        """Bring `own_features` and `report` up to date: as a slot opens, and after an admission."""

    def worth(self) -> float:
        """What the episode has earned so far. The reward is the change in this."""
        return self._closed_worth + float(self.slot.tally[0]["worth"])

    def start_episode(self, scene: Scene) -> None:
        """Set up the episode's own state, and open its first slot."""
        self.open_slot(*scene.observe(self.np_random))

    def next_slot(self) -> bool:
        """Account for the slot that has closed. Open another and return True, or return False."""
        return False

    def forfeit(self) -> None:
        """Charge what is left of an episode that masked actions have run out of steps.

        A task whose rewards are costs needs this, or stalling would be its best policy.
        """

    def warn_of_time_limit(self) -> None:
        """Say so if a time limit, which has just ended the episode, makes the measures mislead."""

    def draw_panel(self, axes: "Axes", drop: Drop, solution: Solution) -> None:
        """Draw the task's own state on `axes`, beside the map."""

    # What those can call.

    def open_slot(self, drop: Drop, true_channels: Complexes | None = None) -> None:
        """Start a slot with nobody admitted. `true_channels` are given if `drop` has estimates."""
        if drop.num_users != self.num_users:
            raise ValueError(f"The drop has {drop.num_users} users, not {self.num_users}")
        if self._state is not None:
            self._closed_worth += float(self.slot.tally[0]["worth"])
        drop = self._with_waiting(drop)
        self._closed = self._state if self.render_mode else None
        zf, self.slot_memory = ZeroForcing(drop), enough_memory(drop, self.slot_memory)
        self._state = zf, open_slot(zf, len(self.feature_names), true_channels, self.slot_memory)
        self.update()

    def set_feature(self, name: str, values: ArrayLike) -> None:
        """Fill one of `own_features` for this slot, with one value or K, from −1 to 1."""
        checks.choice("a feature to set", name, self.own_features)
        column = self.slot.columns[self.feature_names.index(name)]
        column[:] = values
        if not (size := np.abs(column).max()) <= 1:
            raise ValueError(f"The feature {name} must lie from -1 to 1; its size is {size:g}")

    # The task's part of a step, which the vector environments call too.

    def settle(
        self, admitting: bool, outcome: int, observation: Observation, mask: Mask
    ) -> tuple[float, bool]:
        """After the compiled step: amend the two arrays, and return the reward and `terminated`."""
        if admitting and not outcome & INVALID and self._updates:
            self.update()
            self._show(observation, mask)
        if outcome & OUT_OF_STEPS:
            self.forfeit()
        terminated = bool(outcome & CLOSED) and self.close_slot(observation, mask)
        before, self._paid = self._paid, self.worth()
        return self._paid - before, terminated

    def end_episode(self) -> None:
        """Refuse further steps until the next reset."""
        self._running = False

    def close_slot(self, observation: Observation, mask: Mask) -> bool:
        """Return whether the slot that has just closed was the last. If not, show the next."""
        if more := self.next_slot():
            self._show(observation, mask)
        return not more

    @classmethod
    def overrides(cls, *methods: str) -> bool:
        """Whether the task has its own version of any of `methods`."""
        return any(getattr(cls, name) is not getattr(TaskEnv, name) for name in methods)

    def sibling(self) -> Self:
        """An environment like this one. It shares the settings, their data and the generator."""
        shared = (self._generator, self.observation_space, self.action_space)
        return copy.deepcopy(self, {id(item): item for item in shared})

    # What policies and users can read, beyond `Readable`.

    @property
    def is_running(self) -> bool:
        """Whether an episode has begun and not ended."""
        return self._running

    @property
    def num_entries(self) -> int:
        """About how many complex numbers an episode holds."""
        return self.num_users * self.settings.num_antennas

    @property
    def has_positions(self) -> bool:
        """Whether the drops come with positions. It needs no episode, and starts none."""
        if self._generator is not None:
            return self._sample().positions is not None
        return self.settings.data is None or self.settings.data.positions is not None

    @property
    def upcoming_settings(self) -> tuple[Settings, ...]:
        """Those that the next episode can get: one for each variation."""
        return self._upcoming.choices if self._upcoming else (self.settings,)

    def idle_settings(self) -> dict[str, str]:
        """The settings whose value would change no episode, each with the reason."""
        first, *others = (settings.idle() for settings in self.upcoming_settings)
        idle = {name: why for name, why in first.items() if all(name in each for each in others)}
        if self._generator is not None:
            names = (*self.settings.scene_names(), *GEOMETRY)
            idle |= dict.fromkeys(names, "beside a generator")
        return idle | dict.fromkeys(self._set_by_every_variation(), "as the variations set it")

    def count_antennas(self) -> int:
        """Those of the drops. Like `has_positions`, it starts no episode."""
        if self._generator is not None:
            return self._sample().channels().shape[1]
        return self.settings.num_antennas

    def render(self) -> Any:
        """Draw the map: an RGB array under "rgb_array", a window under "human"."""
        if self.render_mode is None:
            gym.logger.warn("render() needs a render_mode, given to gym.make.")
            return None
        panel = self.draw_panel if self.overrides("draw_panel") else None
        if self._viewer is None:
            from ma_gym.envs.viewer import Viewer  # Loads matplotlib.

            self._viewer = Viewer(
                self.render_mode == "human", self.metadata["render_fps"], panel is not None
            )
        zf, slot = self._current()
        if self.usual_actions == "priorities" and self._running and self._closed and not len(zf):
            zf, slot = self._closed  # Or whoever steps by whole slots would see only empty ones.
        return self._viewer.draw(self.settings.array, zf.drop, true_solution(zf, slot), panel)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_viewer": None, "slot_memory": None}

    def _plan(self, base: Settings, variations: Sequence[Mapping[str, Any]]) -> None:
        upcoming = Upcoming.of(base, variations)
        for new in upcoming.choices:
            if (new.drop_size, self._features_of(new)) != (self.num_users, self.feature_names):
                raise ValueError(
                    "num_users, and whether channels are known exactly, fix the observation's "
                    "shape. To change them, make a new environment."
                )
            if self._generator is not None:
                new.warn_of_idle("beside a generator", new.scene_names())
        self._upcoming = upcoming if variations or base is not self.settings else None

    def _set_by_every_variation(self) -> set[str]:
        variations = self._upcoming.variations if self._upcoming else ()
        return set.intersection(*map(set, variations)) if variations else set()

    def _with_waiting(self, drop: Drop) -> Drop:
        """A copy of `drop` for this slot alone, which counts `waiting` unless the task does.

        Policies tell one slot from another by its drop, so no two slots may share one.
        """
        waiting = drop.waiting
        if self._state is None:
            self._first_waiting = waiting.tobytes()
        elif waiting.tobytes() == self._first_waiting:
            waiting = self.drop.waiting + 1
            waiting[self._state[0].users] = 0
        return drop.with_waiting(waiting)

    def _warn_of_stray_settings(self) -> None:
        for name in self.settings.names() & vars(self).keys() - {"num_users"}:
            if not np.array_equal(getattr(self, name), getattr(self.settings, name)):
                advice = f"does not change the setting. Use configure({name}=...)."
                warnings.warn(f"Assigning to env.{name} {advice}", stacklevel=3)

    def _features_of(self, settings: Settings) -> tuple[str, ...]:
        error = settings.error_model
        uncertain = ERROR_FEATURES if error is not None and error.trust < 1 else ()
        return (*FEATURES, *uncertain, *self.own_features)

    def _sample(self) -> Scene:
        assert self._generator is not None
        return generate_scene(self.settings, self._generator(np.random.default_rng(0)))

    def _draw(self, seed: int | None, options: dict[str, Any]) -> Scene:
        if self._generator is None:
            return draw_scene(self.settings, self.np_random, seed, options)
        if options:
            raise ValueError("reset takes no options when a generator draws the drops")
        return generate_scene(self.settings, self._generator(self.np_random))

    def _show(self, observation: Observation, mask: Mask) -> None:
        if observation.shape[::-1] != self.slot.columns.shape or len(mask) != len(observation) + 1:
            raise ValueError("num_users and feature_names cannot change during an episode")
        _show(self.slot, observation, mask)

    def _info(self, sum_se: float, served: int, mask: Mask, invalid: bool) -> dict[str, Any]:
        return {
            "sum_se": float(sum_se),
            "num_served": int(served),
            "action_mask": mask,
            "invalid_action": invalid,
        } | self.report


def _buffers(slot: Slot) -> tuple[Observation, Mask]:
    """Sized by the slot itself: the kernels check no bounds."""
    features, count = slot.columns.shape
    return np.empty((count, features), np.float32), np.empty(count + 1, np.int8)
