"""The environment that every task is a subclass of. It connects the `parts` to Gymnasium."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ma_gym.common import checks
from ma_gym.common.arrays import Bytes, Complexes, Floats, Mask, Observation
from ma_gym.common.lazy import Moved
from ma_gym.compiled.threads import PicklableLock
from ma_gym.envs.actions import CONTROLS, action_space, admission, as_controls, unwrapped_box
from ma_gym.envs.measures import TradeOff
from ma_gym.envs.observation import ERROR_FEATURES, FEATURES
from ma_gym.envs.parts.expected_blocks import ExpectedBlocks
from ma_gym.envs.parts.hybrid_resource import HybridResource
from ma_gym.envs.parts.rendering import Rendering
from ma_gym.envs.parts.resource import Resource
from ma_gym.envs.parts.reward import traits_of
from ma_gym.envs.parts.scene import Scene, transmission_of
from ma_gym.envs.parts.scene_generator import DropGenerator, SceneGenerator
from ma_gym.envs.parts.time_steps import Columns, SlotInput
from ma_gym.envs.settings import Settings
from ma_gym.envs.step_kernel import CLOSED, INVALID, OUT_OF_STEPS, call_step
from ma_gym.envs.traits import Parts, Traits
from ma_gym.link.rates import NR
from ma_gym.precoding.drop import Drop
from ma_gym.precoding.own_stages import HYBRID
from ma_gym.selection.priority import as_log_weights

_SINGLE, _BYTE = np.dtype(np.float32), np.dtype(np.int8)
_NOT_RUNNING = "No episode is running: call reset() before step()."


class TaskEnv(Rendering, gym.Env[Observation, Any]):
    """Slots of admissions, one a step. `ma_gym.SchedulingEnv` describes the interface.

    A task declares its `parts` and the other attributes below. For a small change, it can instead
    override `start_episode`, `update`, `worth`, `next_slot` and the other methods of that group,
    which otherwise ask those parts.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 6}  # noqa: RUF012

    parts: ClassVar[Parts] = Parts()
    settings_type: ClassVar[type[Settings]] = Settings
    own_features: ClassVar[tuple[str, ...]] = ()  # Further columns of the observation.
    objective: ClassVar[str]  # The entry of the final info that a policy is judged by.
    measures: ClassVar[tuple[str, ...]]  # The entries that are saved. A `Measure` adds a label.
    not_in_table: ClassVar[tuple[str, ...]] = ()  # Those that are saved, but not printed.
    trade_off: ClassVar[TradeOff | None] = None
    default_actions: ClassVar[str] = "admissions"  # What a step takes, unless `actions` says.
    usual_actions: ClassVar[str] = "admissions"  # How it is trained and animated.
    traits: ClassVar[Traits]  # These follow from the rest.

    # A user's task can declare these. For ours, each is kept by the package that uses it.
    rivals: Any = Moved("baselines.registry:usual_rivals")
    yardsticks: Any = Moved("ma_experiments.benchmarking.leaderboard:yardsticks_of")
    not_ranked: Any = Moved("ma_experiments.benchmarking.leaderboard:not_ranked_of")
    shipped_agent: Any = Moved("agents.task_defaults:shipped_agent_of")
    mix: Any = Moved("agents.task_defaults:mix_of")
    training_defaults: Any = Moved("agents.task_defaults:training_defaults_of")
    network_features: Any = Moved("agents.task_defaults:network_features_of")
    pending_feature: Any = Moved("agents.task_defaults:pending_feature_of")

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls.traits = Traits.of(cls, TaskEnv)

    def __init__(
        self,
        render_mode: str | None = None,
        generator: DropGenerator | None = None,
        *,
        variations: Sequence[Mapping[str, Any]] = (),
        actions: str | None = None,
        user_rewards: bool = False,
        **settings: Any,
    ) -> None:
        if render_mode is not None:
            checks.choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode, self.settings = render_mode, self.settings_type.from_keywords(settings)
        self.num_users = self.settings.drop_size
        self.feature_names = self._features_of(self.settings)
        if len(set(self.feature_names)) < len(self.feature_names):
            raise ValueError(f"own_features must have names of their own; got {self.own_features}")
        self.scene_generator = self._checked(SceneGenerator(self.settings, variations, generator))
        self._drawn_from = self.settings  # The configured settings, as they were at the last reset.
        for name in self.scene_generator.always_varied() & settings.keys():
            advice = "has no effect: every one of the variations sets it"
            warnings.warn(f"{name} {advice}", stacklevel=2)
        self._shape = shape = self.num_users, len(self.feature_names)  # Kernels check no bounds.
        self.observation_space = unwrapped_box(1, shape)
        actions = self.default_actions if actions is None else actions
        self.action_kind, self.action_space = actions, action_space(self, actions)
        self.gives_user_rewards = checks.flag("user_rewards", user_rewards)
        if user_rewards and not self.traits.splits_reward:
            raise ValueError(
                f"{type(self).__name__} has a reward of its own, so user_rewards needs that "
                "reward in worth(), and each user's part of it in returns_by_user()."
            )
        self.time_step_state = self.parts.time_steps()
        self.report: dict[str, Any] = {}  # Further entries of the info.
        self.is_running = False  # Whether an episode has begun and not ended.
        self.needs_python = False  # Whether its steps need `finish_step` after the compiled step.
        self.num_resets = self.variation = 0  # The latter is the episode's index in `variations`.
        self.drop_source: int | None = None  # The `source` of the episode's `Scene`.
        self.slot_memory: Bytes | None = None  # Each resource reuses it, from the CPU's cache.
        self._step_lock, self._rewarded = PicklableLock(), 0.0
        self._blocks: ExpectedBlocks | None = None
        self.selects_from_gram = self.traits.has_compiled_slot  # It takes effect at a reset.
        steps = self.parts.time_steps
        added = (*steps.features, *steps.optional_features(self.settings))
        indices = np.array([self.feature_names.index(name) for name in added], np.int64)
        self._columns = Columns(len(self.feature_names), indices)

    # Gymnasium's interface, and the two ways to act.

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Draw a new drop.

        Args:
            seed: The same seed gives the same episode.
            options: For this episode only: "snr_db"; "positions", (K, 2) or (K, 3) in metres;
                "channels" and "estimates", (K, antennas).

        Returns:
            The (K, features) observation, and the info.
        """
        super().reset(seed=seed)
        self.variation, scene = self.scene_generator.draw(self.np_random, seed, options or {})
        self.settings, self.drop_source = scene.settings, scene.source
        self._drawn_from = self.scene_generator.base
        self._warn_of_stray_settings()
        if self._blocks is not None:  # This episode may have another link.
            self.report = {k: v for k, v in self.report.items() if k not in self._blocks.report()}
        self._recent, self._blocks = (), None
        self._resource, self.is_running, self.num_resets = None, False, self.num_resets + 1
        self._has_episode, self.time_step_state = False, self.parts.time_steps()
        if self.selects_from_gram:
            self.time_step_state.columns = self._columns
        if self.gives_user_rewards:
            self.time_step_state.closed_by_user = np.zeros(self.num_users)
        self.start_episode(scene)
        self._require_episode()  # It must have opened a slot.
        self._has_episode = self.is_running = True
        self._rewarded = self.worth()
        is_compiled = self.traits.compiled_reward and self.current_resource.is_compiled
        self.needs_python = not is_compiled or self.settings.num_subbands > 1
        if self.gives_user_rewards:
            self.needs_python, self._rewarded_by_user = True, self._checked_returns()
            self.report = self.report | {"user_rewards": np.zeros(self.num_users)}
        observation, mask = self.current_resource.buffers()
        self.current_resource.show(observation, mask)
        self.slot_memory = self.current_resource.memory
        if self.render_mode == "human":
            self.render()
        return observation, self._info(0.0, 0, mask, invalid=False)

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Admit a user, or stop. Under other `actions`, play a whole slot.

        Args:
            action: A user's index, from 0 to K − 1, or K to stop; or (K,) priorities; or (K, 3)
                controls.

        Returns:
            The (K, features) observation, the reward, terminated, truncated, and the info.
        """
        if not self.is_running:
            raise gym.error.ResetNeeded(_NOT_RUNNING)
        stop = self._shape[0]
        is_stop = isinstance(action, int | np.integer) and action == stop
        if self.action_kind != "admissions" and not is_stop:
            if self.action_kind == CONTROLS:
                action = self.take_controls(as_controls(action, (stop, 3)))
            self.fill_slot(action)
            action = stop
        index = action if type(action) is int and 0 <= action <= stop else admission(action, stop)
        observation, mask = np.empty(self._shape, _SINGLE), np.empty(stop + 1, _BYTE)
        with self._step_lock:
            if index == stop and self.time_step_state.is_filled_as(self._resource):
                self.time_step_state.close(observation, mask)
                reward, outcome = self.finish_slot(observation, mask)
                sum_se, served = 0.0, 0  # The report has both.
            else:
                resource = self._resource or self._open_present()
                result = call_step(resource.state, index, observation, mask)
                reward, sum_se, served, outcome = result
                if self.needs_python:
                    sum_se, served = resource.finish()
                    reward, outcome = self.finish_step(index < stop, outcome, observation, mask)
        terminated, truncated = bool(outcome & CLOSED), bool(outcome & OUT_OF_STEPS)
        self.is_running = not (terminated or truncated)
        if self.render_mode == "human":
            self.render()
        info = self._info(sum_se, served, mask, bool(outcome & INVALID))
        return observation, float(reward), terminated, truncated, info

    def fill_slot(self, log_weights: ArrayLike) -> None:
        """Admit users by these (K,) priorities, on each subband that is left.

        `step(K)` then closes the slot and returns their reward, whichever `actions` it takes.
        """
        if not self.is_running:
            raise gym.error.ResetNeeded(_NOT_RUNNING)
        priorities = as_log_weights(log_weights, self._shape[:1])
        with self._step_lock:
            while self.take_compiled_slot() is None or not self.time_step_state.fill(priorities):
                (resource := self.current_resource).fill(priorities)
                self.update()
                if resource.drop.subband + 1 == resource.drop.num_subbands:
                    return
                self.next_slot()

    def configure(self, **changes: Any) -> None:
        """Change settings from the next reset on. The observation must keep its shape.

        Args:
            **changes: The new values, such as `snr_db=10`.
        """
        scenes = self._checked(self.scene_generator.changed(changes))
        for settings in scenes.choices if self.action_kind == CONTROLS else ():
            self.parts.time_steps.check_controls(settings)
        self.scene_generator = scenes

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """As in Gymnasium, where `set_attr` ends up. A setting goes to `configure`."""
        if name not in self.settings.names():
            return super().set_wrapper_attr(name, value, force=force)
        self.configure(**{name: value})
        return True

    def get_wrapper_attr(self, name: str) -> Any:
        """As in Gymnasium. A setting gives the episode's value, or any configured since."""
        if name not in self.settings.names() or hasattr(type(self), name) or name == "num_users":
            return getattr(self, name)
        value, before = getattr(self.scene_generator.base, name), getattr(self._drawn_from, name)
        if not self._has_episode or not (value is before or np.array_equal(value, before)):
            return value
        # An option of `reset`, or a generator, can replace the SNR.
        return self.drop.snr_db if name == "snr_db" else getattr(self.settings, name)

    # What a task can override.

    def start_episode(self, scene: Scene) -> None:
        """Set up the episode's own state, and open its first slot."""
        self._go_on(self.time_step_state.start(scene, self.np_random))

    def update(self) -> None:
        """Bring `own_features` and `report` up to date: as a slot opens, and after an admission."""

    def worth(self) -> float:
        """What the episode has earned so far. The reward is the change in this."""
        resource = self.current_resource if self.traits.reward_reads_resource else None
        return self.parts.reward(self.time_step_state, resource)

    def returns_by_user(self) -> ArrayLike:
        """(K,) each user's part of `worth`. The changes in this are the info's "user_rewards"."""
        resource = self.current_resource if self.traits.reward_reads_resource else None
        by_user = traits_of(self.parts.reward).by_user
        if by_user is None:
            raise NotImplementedError(f"{type(self).__name__} does not split its reward by user")
        return by_user(self.time_step_state, resource)

    def redraw_future(self, rng: np.random.Generator) -> None:
        """For `ma_gym.fork`: draw again whatever the episode has drawn ahead of time."""
        if self.traits.may_hide_future:
            warnings.warn(
                f"{type(self).__name__} starts its episodes in its own way, so a fork shares any "
                "future that it has drawn ahead. Override redraw_future(rng) to draw that again.",
                stacklevel=3,
            )
        self.time_step_state.redraw_future(rng)

    def next_slot(self) -> bool:
        """Account for the slot that has closed. Open another and return True, or return False."""
        return self._go_on(self.time_step_state.advance(self.current_resource))

    def forfeit(self) -> None:
        """Charge the rest of an episode that masked actions have cut short.

        A task whose rewards are costs needs this, or stalling would be its best policy.
        """
        self.time_step_state.forfeit()
        self._go_on(None)

    # What those can call.

    def open_slot(self, drop: Drop, true_channels: Complexes | None = None) -> None:
        """Start a slot with nobody admitted. `true_channels` are given if `drop` has estimates."""
        if (self.num_users, len(self.feature_names)) != self._shape:
            raise ValueError("num_users and feature_names cannot change in an environment")
        if drop.num_users != self.num_users:
            raise ValueError(f"The drop has {drop.num_users} users, not {self.num_users}")
        drop = self.time_step_state.carry_over(self._resource, drop)
        vars(drop).update(transmission_of(self.settings, drop))  # The task may have made the drop.
        if drop.link == NR and drop.queues is None:
            drop.margin_db = self.settings.margin_db
            self._blocks = self._blocks or ExpectedBlocks()
            if drop.subband == 0:
                self._blocks.open_slot()
            self.report = self.report | self._blocks.report()
        kind = HybridResource if drop.precoder == HYBRID else Resource
        self._resource = kind(drop, true_channels, len(self.feature_names), self.slot_memory)
        self._keep_for_pictures(self._resource)
        self.update()

    def set_feature(self, name: str, values: ArrayLike) -> None:
        """Fill one of `own_features` for this slot, with one value or K, from −1 to 1."""
        checks.choice("a feature to set", name, self.own_features)
        column = self.current_resource.state.columns[self.feature_names.index(name)]
        column[:] = values
        if not (size := np.abs(column).max()) <= 1:
            raise ValueError(f"The feature {name} must lie from -1 to 1; its size is {size:g}")

    # What the vector environments call.

    def finish_step(
        self, admitting: bool, outcome: int, observation: Observation, mask: Mask
    ) -> tuple[float, int]:
        """The task's part of a step. Amend the two arrays, and return the reward and the outcome.

        In that outcome, `CLOSED` means terminated and `OUT_OF_STEPS` means truncated.
        """
        if self._blocks is not None:
            self._note_blocks(self._blocks)
        has_changed = self.traits.updates_features or self.current_resource.changes_after_a_step
        if admitting and not outcome & INVALID and has_changed:
            self.update()
            self.current_resource.show(observation, mask)
        if outcome & OUT_OF_STEPS and self.traits.is_continuing:
            outcome ^= OUT_OF_STEPS | CLOSED
        if outcome & OUT_OF_STEPS:
            self.forfeit()
        elif outcome & CLOSED and self.next_slot():
            self.current_resource.show(observation, mask)
            outcome ^= CLOSED | OUT_OF_STEPS * self.time_step_state.is_out_of_time
        reward = self._earned(outcome)
        if self.traits.compiled_reward:  # With subbands, its info follows every admission.
            self._go_on(None)
        return reward, outcome

    def take_controls(self, controls: Floats) -> Floats:
        """Set the slot's margins and powers by checked (K, 3) controls. Return its priorities."""
        priorities = self.time_step_state.take_controls(controls)
        self._resource = None  # Its drop has the margins and powers from before.
        if self.render_mode:
            self._open_present()
        return priorities

    def take_compiled_slot(self) -> Any:
        """The state that the task's kernel works on, or None if the open subband needs a resource.

        The present resource, to which nobody is admitted, is given up: the kernel moves on from it.
        """
        steps, resource = self.time_step_state, self._resource
        if not self.selects_from_gram or (resource and resource.size) or steps.is_filled_as(None):
            return None
        if (state := steps.compiled) is not None:
            self._resource = None
        return state

    def finish_slot(self, observation: Observation, mask: Mask) -> tuple[float, int]:
        """As `finish_step`, after that kernel has closed a slot."""
        steps, self._resource = self.time_step_state, None
        if self.render_mode:
            self._keep_closed_slot()
        outcome = OUT_OF_STEPS * steps.is_out_of_time
        if not steps.move_on(observation, mask):
            self.current_resource.show(observation, mask)
            outcome = CLOSED
        elif self.render_mode:
            self._open_present()
        self.report = {**self.report, **steps.report()}
        return self._earned(outcome), outcome

    def sibling(self) -> Self:
        """An environment like this one. It shares the settings, their data and the generator."""
        return copy.deepcopy(self, {id(s): s for s in (self.observation_space, self.action_space)})

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_viewer": None, "slot_memory": None}

    def _note_blocks(self, blocks: ExpectedBlocks) -> None:
        resource, allocation = self.current_resource, self.allocation
        if allocation is None:
            sinr, expected = resource.sinr[:, None], resource.expected_sinr[:, None]
        else:
            sinr, expected = allocation.sinr, allocation.expected
        blocks.note(sinr, expected, resource.drop.margin_db)
        self.report = self.report | blocks.report()

    def _earned(self, outcome: int) -> float:
        """The reward of the step that has had this outcome."""
        if outcome & (CLOSED | OUT_OF_STEPS):
            self.time_step_state.end()
        before, self._rewarded = self._rewarded, self.worth()
        if self.gives_user_rewards:
            parts, self._rewarded_by_user = self._rewarded_by_user, self._checked_returns()
            self.report = self.report | {"user_rewards": self._rewarded_by_user - parts}
        return self._rewarded - before

    def _checked_returns(self) -> Floats:
        parts = np.array(self.returns_by_user(), np.float64)
        if parts.shape != self._shape[:1] or not math.isclose(
            parts.sum(), self._rewarded, rel_tol=1e-6, abs_tol=1e-6
        ):
            raise ValueError(
                f"returns_by_user must give {self.num_users} numbers that add up to worth(), "
                f"{self._rewarded:g}; got shape {parts.shape} and a sum of {parts.sum():g}"
            )
        return parts

    def _go_on(self, slot: SlotInput | None) -> bool:
        """Take in the report of the time steps, and open their next `slot` if there is one."""
        if entries := self.time_step_state.report():
            self.report = self.report | entries
        if slot is not None:
            self._open(slot)
        return slot is not None

    def _open(self, slot: SlotInput) -> None:
        self.open_slot(slot.drop, slot.true_channels)
        if slot.features is not None:
            self.current_resource.set_columns(self._columns.own, slot.features)
        if slot.admitted is not None:
            self.current_resource.admit_all(slot.admitted)

    def _open_present(self) -> Resource:
        self._require_episode()
        self._open(self.time_step_state.present())
        return self.current_resource

    def _checked(self, scenes: SceneGenerator) -> SceneGenerator:
        for new in scenes.choices:
            if (new.drop_size, self._features_of(new)) != (self.num_users, self.feature_names):
                raise ValueError(
                    "num_users, the link, and whether there are channel errors, subbands or a "
                    "tdd_pattern, fix the observation's shape. To change them, make a new "
                    "environment."
                )
            if new.num_subbands > 1:
                self._check_subbands()
        return scenes

    def _check_subbands(self) -> None:
        name = type(self).__name__
        if not self.traits.takes_subbands:
            raise ValueError(f"{name} opens its own slots, so num_subbands must be 1")
        if self.traits.has_own_reward:
            advice = "sum_se, rates and admitted describe one subband, and allocation the slot."
            warnings.warn(
                f"{name} has a reward of its own. With num_subbands, {advice}", stacklevel=1
            )

    def _warn_of_stray_settings(self) -> None:
        for name in self.settings.names().intersection(vars(self)):
            assigned, setting = getattr(self, name), getattr(self.settings, name)
            if name != "num_users" and not np.array_equal(assigned, setting):
                advice = f"does not change the setting. Use configure({name}=...)."
                warnings.warn(f"Assigning to env.{name} {advice}", stacklevel=3)

    def _features_of(self, settings: Settings) -> tuple[str, ...]:
        error = settings.error_model
        uncertain = ERROR_FEATURES if error is not None and error.trust < 1 else ()
        steps = self.parts.time_steps
        added = (name for name in steps.features if name not in self.own_features)
        optional = steps.optional_features(settings)
        return (*FEATURES, *uncertain, *added, *self.own_features, *optional)

    def _info(self, sum_se: float, served: int, mask: Mask, invalid: bool) -> dict[str, Any]:
        return {
            "sum_se": float(sum_se),
            "num_served": int(served),
            "action_mask": mask,
            "invalid_action": invalid,
            **self.report,
        }
