"""Comparisons of schedulers: evaluation, the paper's figures, and the `ma-gym` command."""

from typing import TYPE_CHECKING

from ma_gym import released
from ma_gym.common.lazy import lazy_attributes
from ma_gym.common.local_code import name_clash

if _clash := name_clash():
    raise ImportError(_clash)

if TYPE_CHECKING:
    from ma_experiments.animation import render_episode
    from ma_experiments.benchmarking.protocol import benchmark
    from ma_experiments.benchmarking.standings import Standings
    from ma_experiments.capacity import user_capacity
    from ma_experiments.datasets import export_dataset
    from ma_experiments.evaluation.comparison import evaluate
    from ma_experiments.evaluation.results import Results
    from ma_experiments.evaluation.runner import PolicyError
    from ma_experiments.evaluation.tuning import tune
    from ma_experiments.paper import make_figures

__all__ = [
    "PolicyError",
    "Results",
    "Standings",
    "benchmark",
    "evaluate",
    "export_dataset",
    "make_figures",
    "render_episode",
    "tune",
    "user_capacity",
]

__getattr__ = lazy_attributes(
    __name__,
    __all__,
    [
        "evaluation.runner",
        "evaluation.comparison",
        "datasets",
        "animation",
        "evaluation.tuning",
        "capacity",
        "benchmarking.protocol",
        "paper",
    ],
    released.attributes(__name__),
)
