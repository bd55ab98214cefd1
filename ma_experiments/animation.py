"""An episode as an animated GIF."""

import io
import os
from pathlib import Path
from typing import Any

from PIL import Image

from agents.playing import Policy, begin, play
from ma_experiments.evaluation.policies import resolve
from ma_experiments.evaluation.runner import blamed
from ma_gym.common import checks
from ma_gym.common.files import write_atomically
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.task import make_unwrapped

MAX_FRAMES = 2000
_LAST_FRAME_MS = 2500


def render_episode(
    policy: str | Policy,
    out: str | os.PathLike[str],
    *,
    env: str = DEFAULT_ID,
    seed: int = 0,
    overwrite: bool = False,
    **settings: Any,
) -> None:
    """Save an episode as an animation, with one frame for each step.

    A task that is usually played by priorities gets one frame for each slot.

    Args:
        policy: A policy, or its name as `evaluate` takes it.
        out: The .gif file.
        env: The id of the task.
        seed: The drop is that of `env.reset(seed=seed)`.
        overwrite: Whether an existing file may be replaced.
        **settings: Those of the environment.
    """
    path, player = Path(out), resolve(policy)
    if path.suffix.lower() != ".gif":
        raise ValueError(f"out must be a .gif file; got {path}")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another --out, or add --overwrite.")
    checks.integer("seed", seed, 0, 2**128)
    core = make_unwrapped(env, render_mode="rgb_array", **settings)

    def frame() -> Image.Image:
        return Image.fromarray(core.render()).quantize(64, Image.Quantize.FASTOCTREE)

    observation = begin(player, core, seed)
    frames, by_slot, drop = [frame()], core.usual_actions != "admissions", core.drop
    with blamed(str(policy), f"env.reset(seed={seed})"):
        for _ in play(player, core, observation):
            if by_slot and (core.drop is drop or core.drop.subband) and core.is_running:
                continue
            drop = core.drop
            if len(frames) == MAX_FRAMES:
                raise ValueError(f"the episode is too long to animate: over {MAX_FRAMES} frames")
            frames.append(frame())
    durations = [1000 // core.metadata["render_fps"]] * (len(frames) - 1) + [_LAST_FRAME_MS]
    gif = io.BytesIO()
    frames[0].save(gif, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, gif.getvalue())
