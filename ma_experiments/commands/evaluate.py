"""`ma-gym evaluate`."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ma_experiments.commands.console import plain_errors, progress_bar, show
from ma_experiments.commands.flags import Workers, parse_with_environment
from ma_experiments.evaluation.comparison import evaluate
from ma_experiments.evaluation.runner import DEFAULT_TIMEOUT_S
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.settings.groups import FILE
from ma_gym.envs.task import find_task


@dataclass(frozen=True)
class Options(Workers):
    """Compare policies on the same drops."""

    policies: tuple[str, ...] | None = None
    """By default the baselines that suit the task. The baselines are {baselines}; they take
    parameters as in rss:threshold=0.5. The shipped agents are {agents}. You can also name the
    yardsticks dpc and wmmse, the folder of a saved agent, module:function,
    path/to/file.py:function, or sb3:model.zip, which is unpickled. To label one, write
    LABEL=POLICY."""
    snr_db: tuple[float, ...] | None = None
    """One or more SNRs. By default the environment's."""
    sweep: tuple[str, ...] | None = None
    """Any one setting and its values, such as num_users 50 100 300. Write a pair as 10,60."""
    tune: bool = False
    """Choose the parameters of the baselines at each point, on other drops."""
    drops: int | None = None
    """Drops of users at each point. By default 200, or what goes evenly through your own."""
    seed: int = 0
    """Which drops."""
    reference: str | None = None
    """The policy that the others are compared with. By default the task's usual one, such as
    sus, or else the first."""
    out: Path | None = None
    """Folder for the tables, plots and settings. The same command continues a run there."""
    timeout_s: float = DEFAULT_TIMEOUT_S
    """How long your own policy may take over one slot."""


def main(arguments: Sequence[str], prog: str) -> None:
    """Run the command."""
    with plain_errors():
        given = vars(Options()) | parse_with_environment(Options, arguments, prog)
        if given["sweep"] is not None:
            given["sweep"] = _sweep(given["sweep"], given.get("env", DEFAULT_ID))
        with progress_bar("Evaluating") as progress:
            results = evaluate(progress=progress, **given)
        for point in results.points:
            show(results.table(point))
            for label, (row, *_) in results.scores(point).items():
                if row.get("parameters"):
                    print(f"Tuned {label}: {row['parameters']}")
        reused = f"{results.reused:,} of {len(results.rows):,} rows were reused."
        saved = f"Saved in {given['out']}. {reused}"
        print(saved if given["out"] else "Add --out DIR to save the results.")


def _sweep(words: Sequence[str], env_id: str) -> tuple[str, list[Any]]:
    """The setting's name, and its values as Python has them."""
    if len(words) < 2:
        raise ValueError("--sweep takes a setting and its values, as in --sweep num_users 50 100")
    name, declared = words[0].replace("-", "_"), find_task(env_id).env_type.settings_type
    field = declared.__dataclass_fields__.get(name)
    is_text = field is not None and (field.metadata == FILE or field.type in (str, str | None))

    def value(word: str) -> Any:
        if is_text:
            return None if word == "None" else word
        try:
            return ast.literal_eval(word.capitalize())
        except (ValueError, SyntaxError):
            return float(word) if word.lstrip("+-") == "inf" else word

    return name, [value(word) for word in words[1:]]
