"""How an environment is rendered: which slot is drawn, and the viewer that draws it."""

from typing import TYPE_CHECKING, Any, ClassVar

import gymnasium as gym

from ma_gym.envs.parts.allocation import Allocation
from ma_gym.envs.parts.resource import Resource
from ma_gym.envs.parts.scene_generator import SceneGenerator
from ma_gym.envs.settings import Settings
from ma_gym.envs.state import ReadOnlyState
from ma_gym.envs.traits import Traits
from ma_gym.precoding.drop import Drop
from ma_gym.precoding.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ma_gym.envs.parts.viewer import Viewer


class Rendering(ReadOnlyState):
    """The part of `TaskEnv` that draws. That class sets the attributes below."""

    traits: ClassVar[Traits]
    usual_actions: ClassVar[str]
    action_kind: str
    metadata: dict[str, Any]
    render_mode: str | None
    settings: Settings
    scene_generator: SceneGenerator
    is_running: bool
    # This resource and the one before it, each with its slot's allocation.
    _recent: tuple[tuple[Resource, Allocation | None], ...] = ()
    _viewer: "Viewer | None" = None

    def render(self) -> Any:
        """Draw the map: an RGB array under "rgb_array", a window under "human"."""
        if self.render_mode is None:
            gym.logger.warn("render() needs a render_mode, given to gym.make.")
            return None
        shown, allocation = self.shown_slot()
        has_panel = type(self).draw_panel is not Rendering.draw_panel
        has_front = not all(each.array.is_line for each in self.scene_generator.choices)
        if self._viewer is not None and self._viewer.has_front != has_front:
            Rendering.close(self)
        if self._viewer is None:
            from ma_gym.envs.parts.viewer import Viewer  # Loads matplotlib.

            in_window, fps = self.render_mode == "human", self.metadata["render_fps"]
            self._viewer = Viewer(in_window, fps, has_panel, allocation is not None, has_front)
        panel = self.draw_panel if has_panel else None
        return self._viewer.draw(
            self.settings.array, shown.drop, shown.solution(), panel, allocation
        )

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def draw_panel(self, axes: "Axes", drop: Drop, solution: Solution) -> None:
        """Draw the task's own state on `axes`, beside the map."""

    def shown_slot(self) -> tuple[Resource, Allocation | None]:
        """The resource that `render` draws, with its slot's allocation."""
        resource, is_open = self.current_resource, self.is_running or self.traits.is_continuing
        # After a whole-slot step the new slot is still empty, so draw the one that just closed.
        by_slot = self.action_kind != "admissions" or self.usual_actions != "admissions"
        if by_slot and is_open and not resource.size and self._recent:
            return self._recent[0]
        return resource, self.allocation

    def _keep_for_pictures(self, resource: Resource) -> None:
        """Keep the resource that has just opened."""
        if self.render_mode:
            self._recent = (*self._recent[-1:], (resource, self.time_step_state.allocation))
