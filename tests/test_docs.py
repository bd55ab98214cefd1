"""The code in the README and the docs runs, and their links lead somewhere."""

import re
import shlex
import sys
from dataclasses import fields
from pathlib import Path

import pytest

import baselines
from agents.training.options import Training
from ma_experiments.commands.cli import main
from ma_gym.tasks.fair import FairSettings
from ma_gym.tasks.traffic import TrafficSettings

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
every_page = pytest.mark.parametrize("page", PAGES)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_python_runs(page, monkeypatch, lab):
    """A block that starts with a file's name is also saved as that file."""
    names = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        if named := re.match(r"# (\w+)\.py\n", code):
            Path(f"{named[1]}.py").write_text(code, encoding="utf-8")
            monkeypatch.delitem(sys.modules, named[1], raising=False)
        exec(compile(code, page, "exec"), names)


@every_page
def test_the_commands_parse(page, monkeypatch, lab):
    import tyro

    class Parsed(Exception):
        pass

    def parse_only(*arguments, real=tyro.cli, **keywords):
        real(*arguments, **keywords)
        raise Parsed

    monkeypatch.setattr(tyro, "cli", parse_only)
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        words = shlex.split(line.replace("python train.py", "ma-gym train"), comments=True)
        if words[:1] == ["ma-gym"]:
            with pytest.raises(Parsed):
                main(words[1:])


@every_page
def test_the_links_lead_to_files(page):
    text = PAGES[page].read_text(encoding="utf-8")
    targets = re.findall(r'(?:\]\(|src=")([^)"#:]+)[)"#]', text)
    assert [target for target in targets if not (PAGES[page].parent / target).exists()] == []


def test_every_setting_and_scheduler_is_documented():
    text = "".join(path.read_text(encoding="utf-8") for path in PAGES.values()).replace("-", "_")
    names = [
        field.name for kind in (FairSettings, TrafficSettings, Training) for field in fields(kind)
    ]
    names += [name.replace("-", "_") for name in baselines.NAMES]
    assert [name for name in names if not re.search(rf"`(__)?{name}\b", text)] == []
