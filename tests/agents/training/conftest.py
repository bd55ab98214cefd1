import pytest
from stable_baselines3.common.logger import Logger


@pytest.fixture
def no_log(monkeypatch):
    """Leave out the TensorBoard log, for which a resumed run waits up to a second."""
    monkeypatch.setattr("agents.training.run.open_log", lambda *_: Logger(None, []))
