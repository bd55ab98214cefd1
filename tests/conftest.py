import gc
import os
import re
import sys
from pathlib import Path

os.environ["MPLBACKEND"] = "Agg"
os.environ["MA_GYM_QUIET"] = "1"
os.environ.setdefault("OMP_NUM_THREADS", "1")  # The tests run in parallel already.

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The libraries' objects stay, so the garbage collector need not go through them again."""
    gc.freeze()


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """The lab.py of docs/how-to/extending.md, in the current folder, not yet imported."""
    import gymnasium as gym

    import ma_gym  # noqa: F401

    page = (Path(__file__).parents[1] / "docs/how-to/extending.md").read_text(encoding="utf-8")
    path, known = tmp_path / "lab.py", set(gym.registry)
    path.write_text(re.search(r"# lab\.py\n.*?(?=```)", page, re.S)[0], encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    yield path
    sys.modules.pop("lab", None)
    for name in set(gym.registry) - known:
        del gym.registry[name]


@pytest.fixture
def no_plots(monkeypatch):
    """Leave out the plots of evaluation and training, which take most of a tiny run."""
    monkeypatch.setattr("ma_experiments.evaluation.report.plots.save_plots", lambda *_: None)
    monkeypatch.setattr("agents.training.run.save_learning_curve", lambda *_: None)
