"""Runs that are interrupted, killed, crowded or short of disk."""

import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from textbook import SMALL

from agents.training.run_folder import new_folder
from ma_experiments import PolicyError, evaluate, export_dataset, make_figures, user_capacity
from ma_experiments.commands.cli import main
from ma_experiments.paper import curves

pytestmark = pytest.mark.usefixtures("no_plots")

posix = pytest.mark.skipif(os.name != "posix", reason="It needs signals and resource limits.")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))


def interrupt_after(calls):
    left = iter(range(calls))

    def progress(*_):
        if next(left, None) is None:
            raise KeyboardInterrupt

    return progress


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_an_interrupted_dataset_leaves_nothing_and_the_id_stays_free():
    with pytest.raises(KeyboardInterrupt):
        export_dataset("zfs", "mimo/zfs-v0", episodes=5, progress=interrupt_after(2), **SMALL)
    assert list(Path("minari").iterdir()) == []
    assert export_dataset("zfs", "mimo/zfs-v0", episodes=5, **SMALL).total_episodes == 5
    with pytest.raises(ValueError, match="as in mimo/zfs-v0"):
        export_dataset("zfs", "mimo/zfs")


def test_a_dataset_made_with_relative_paths_works_from_another_folder(monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", "relative")
    np.save("cell.npy", channels := np.eye(3, 4, dtype=complex))
    dataset = export_dataset(
        "zfs", "own-v0", episodes=1, channels="cell.npy", axes="users,antennas"
    )
    assert dataset.storage.get_size() < 1
    monkeypatch.chdir("relative")
    env = dataset.recover_environment()
    env.reset(seed=0)
    assert env.unwrapped.drop.channels.shape == channels.shape and len(dataset[0]) >= 3


@posix
def test_a_dataset_that_runs_out_of_room_ends_in_one_line():
    ended = python(
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3 * 10**6, 3 * 10**6))\n"
        "from ma_experiments.commands.cli import main\n"
        "main('dataset --policy zfs --dataset-id big-v0 --episodes 9'.split())"
    )
    assert ended.returncode == 1 and "main_data.hdf5" in ended.stderr.splitlines()[-1]
    assert "Traceback" not in ended.stderr and list(Path("minari").iterdir()) == []


def test_runs_that_start_together_get_folders_of_their_own():
    with new_folder() as first, new_folder() as second:
        assert (first.name, second.name) == ("1", "2")
    with pytest.raises(SystemExit, match="steps must be"):
        main(["train", "--steps", "-1"])
    assert list(Path("runs").iterdir()) == []


def test_figures_continue_after_an_interruption(monkeypatch, caplog):
    options = {"only": [10], "drops": 2, "workers": 1}
    make_figures("whole", **options)
    with pytest.raises(KeyboardInterrupt):
        make_figures("broken", progress=interrupt_after(5), **options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        draw, count = curves.Curves.draw, interrupt_after(1)
        patch.setattr(curves.Curves, "draw", lambda *given: count() or draw(*given))
        make_figures("broken", **options)
    files = make_figures("broken", **options)
    assert "Reused 10 of 32" in caplog.text and "Reused 32 of 32" in caplog.text
    for file in (file for file in files if file.suffix == ".csv"):
        assert file.read_text() == Path("whole", *file.parts[1:]).read_text()
    assert list(Path("broken").glob("unfinished*")) == []
    with pytest.raises(FileExistsError, match="--overwrite"):
        make_figures("broken", **options)


def test_capacity_continues_after_an_interruption(monkeypatch, caplog):
    monkeypatch.setattr("ma_experiments.capacity._save", lambda *_: None)
    options = {"num_users": [2, 3], "num_modules": 2, "num_slots": 50, "drops": 2, "workers": 1}
    with pytest.raises(KeyboardInterrupt):
        user_capacity(["edf"], out="run", progress=interrupt_after(1), **options)
    with pytest.warns(UserWarning, match="too few to judge"):
        assert user_capacity(["edf"], out="run", **options) == user_capacity(["edf"], **options)
    assert "Reused 2 of 4" in caplog.text


@posix
def test_workers_end_with_a_killed_evaluation():
    code = (
        "import os, pathlib, time\nfrom ma_experiments import evaluate\n"
        "def policy(obs, env):\n"
        "    pathlib.Path(f'{os.getpid()}.pid').touch()\n    time.sleep(50)\n"
        "evaluate({'slow': policy}, workers=2, num_users=3)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.DEVNULL) as parent:
        while len(files := list(Path().glob("*.pid"))) < 2 and parent.poll() is None:
            time.sleep(0.05)
        workers = [psutil.Process(int(file.stem)) for file in files]
        parent.send_signal(signal.SIGKILL)
    alive = workers
    for _ in range(300):
        if not (alive := [p for p in alive if p.is_running() and p.status() != "zombie"]):
            break
        time.sleep(0.1)
    assert len(workers) == 2 and alive == []


def test_a_dead_worker_is_reported_with_what_it_ran():
    with pytest.raises(PolicyError, match="worker died while running 'fatal' on drops 0 to 9"):
        evaluate({"fatal": lambda obs, env: os._exit(1)}, workers=2, drops=20, **SMALL)


@pytest.mark.filterwarnings("error:The Dask cluster has no workers")
def test_a_cluster_without_workers_says_so():
    from distributed import LocalCluster

    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty,
        pytest.raises(UserWarning, match="dask worker"),
    ):
        evaluate(["sus"], dask=empty.scheduler_address, drops=1, **SMALL)


def test_a_full_disk_is_named_with_its_file_and_the_old_content_stays(monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    evaluate(["sus"], drops=1, workers=1, out="run", **SMALL)
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left on device: .*run\.json"):
        evaluate(["sus"], drops=2, workers=1, out="run", **SMALL)
    assert {path: path.read_bytes() for path in Path("run").iterdir()} == before


def test_a_folder_of_the_users_with_one_of_our_names_is_named():
    Path("agents").mkdir()
    Path("agents/__init__.py").touch()
    Path("agents/dqn.py").touch()
    Path("clashing.py").write_text("import agents.dqn")
    clash = "agents has the same name as the package agents"
    ended = python("import ma_gym; print(ma_gym.Settings().drop_size); import ma_experiments")
    assert ended.stdout == "300\n" and clash in ended.stderr.splitlines()[-1]
    for name in ("clashing:policy", "agents.dqn:policy"):
        with pytest.raises(ValueError, match=clash):
            evaluate([name])
