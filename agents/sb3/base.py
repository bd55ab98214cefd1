"""What our policies share: their keywords, their files, and the check of what they are given."""

import warnings
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import gymnasium as gym
import torch
from stable_baselines3.common.utils import get_device
from torch import Tensor, nn

from agents.inputs import check_mask
from agents.network import is_recorded
from agents.own_network import Recipe
from ma_gym.common import checks

# SB3's keywords for the network that ours replaces.
_UNUSED = (
    "net_arch",
    "activation_fn",
    "ortho_init",
    "features_extractor_class",
    "features_extractor_kwargs",
    "share_features_extractor",
    "use_sde",
)


class OwnNetworkPolicy:
    """Takes the keywords `columns` and `width`, or the `recipe` of a user's network.

    SB3's `net_arch` can set the width instead, because RL Zoo tunes it.
    """

    default_width: ClassVar[int]
    tolerant: ClassVar[bool] = False  # If true, an `_UNUSED` keyword warns instead of raising.
    observation_space: Any
    action_space: Any

    def __init__(
        self,
        *arguments: Any,
        columns: Sequence[int] | None = None,
        width: int | None = None,
        recipe: Recipe | None = None,
        **keywords: Any,
    ) -> None:
        if not self.tolerant:
            width = _take_architecture(keywords, width, recipe)
        for name in _UNUSED:
            if name in keywords and (keywords[name] or name not in ("use_sde", "ortho_init")):
                message = f"This policy has its own network, set by width: leave out {name}"
                if not self.tolerant:
                    advice = "For another network, see docs/how-to/own-agents.md."
                    raise ValueError(f"{message}. {advice}")
                warnings.warn(message, stacklevel=1)
        self._columns, self._recipe = None if columns is None else list(columns), recipe
        self._width = self.default_width if width is None else width
        _check_space(arguments[0] if arguments else keywords["observation_space"])
        super().__init__(*arguments, **keywords)
        count = self.action_space.shape[0] if self.action_space.shape else self.action_space.n - 1
        if self.observation_space.shape[0] != count:
            raise ValueError(
                f"This policy needs a row for each of the {count} users; the observation has "
                f"{self.observation_space.shape[0]}. Leave out any wrapper that stacks frames."
            )

    def check(self, observations: Tensor) -> None:
        """Refuse a batch in which a wrapper has changed the mask column."""
        if not is_recorded():
            check_mask(observations[0].detach().cpu().numpy())

    def obs_to_tensor(self: Any, observation: Any) -> Any:
        """Convert as SB3 does, and check the mask. Every `predict` calls this first."""
        tensor, is_batch = super().obs_to_tensor(observation)  # type: ignore[misc]
        self.check(tensor)
        return tensor, is_batch

    @classmethod
    def load(cls, path: str, device: torch.device | str = "auto") -> Self:
        """Load what `policy.save` wrote. Like all of SB3's loading, this unpickles."""
        saved = torch.load(path, map_location=get_device(device), weights_only=False)
        # Files of release 77375ee lack the width, and have SB3's own keywords.
        data = {name: value for name, value in saved["data"].items() if name not in _UNUSED}
        widths = [len(v) for name, v in saved["state_dict"].items() if name.endswith("first.bias")]
        data.setdefault("width", widths[0] if widths else None)
        policy: Any = cls(**data)
        policy.load_state_dict(saved["state_dict"])
        return policy.to(get_device(device))

    def _get_constructor_parameters(self) -> dict[str, Any]:
        inherited = super()._get_constructor_parameters()  # type: ignore[misc]
        own = {"columns": self._columns, "width": self._width, "recipe": self._recipe}
        return {name: value for name, value in inherited.items() if name not in _UNUSED} | own


def _take_architecture(
    keywords: dict[str, Any], width: int | None, recipe: Recipe | None
) -> int | None:
    """Remove `net_arch` and `activation_fn`, warn of what has no effect, and return the width."""
    net_arch, activation = keywords.pop("net_arch", None), keywords.pop("activation_fn", None)
    if activation is not None and (activation is not nn.ReLU or recipe is not None):
        warnings.warn("This policy has its own activations: leave out activation_fn", stacklevel=1)
    if net_arch is None:
        return width
    if width is not None or recipe is not None:
        warnings.warn("This policy's width is set already: leave out net_arch", stacklevel=1)
        return width
    parts = net_arch if isinstance(net_arch, dict) else {"pi": net_arch}
    if not parts.get("pi"):
        raise ValueError("This policy needs hidden layers: leave out net_arch, or give it a width")
    width = checks.integer("the first layer of net_arch", parts["pi"][0], 1, 2**16)
    if any(list(layers) != [width, width] for layers in parts.values()):
        warnings.warn(
            f"This policy has two layers of one width, so net_arch={net_arch} gives it "
            f"{[width, width]}",
            stacklevel=1,
        )
    return width


def _check_space(space: gym.Space) -> None:
    if not isinstance(space, gym.spaces.Box) or len(space.shape) != 2:
        raise ValueError(
            "This policy needs the plain observation, of shape (users, features); got "
            f"{space.shape or type(space).__name__}. Leave out any wrapper that flattens or "
            "stacks it, or makes it a dict."
        )
