import re
import shlex

import pytest
import typer.main
import yaml

from relnav import _python_reference
from relnav._campaign import load_plan
from relnav._reference import page
from relnav.cli.main import app
from relnav_filter.estimate import FIGURES, MODES
from relnav_ros import topics

from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(path, language):
    return re.findall(rf"```{language}\n(.*?)```", path.read_text(), re.DOTALL)


def anchors(path):
    """GitHub drops a heading's punctuation, and joins its words with hyphens."""
    headings = re.findall(r"^#+ (.+)$", path.read_text().lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere_and_commands_parse(path):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", path.read_text()):
        name, _, anchor = link.partition("#")
        target = path.parent / (name or path.name)
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
    commands = typer.main.get_command(app).commands
    for line in "".join(blocks(path, "sh")).replace("\\\n", "").splitlines():
        program, *words = shlex.split(line, comments=True)
        if program == "relnav":
            commands[words[0]].make_context(words[0], words[1:])
        elif program == "make":
            assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text()
        elif program == "ros2":
            assert (ROOT / "launch" / words[2]).exists()


def test_the_python_example_tracks():
    (example,), names = blocks(ROOT / "docs/tutorial.md", "python"), {}
    exec(example, names)
    assert names["estimate"].mode == "tracking"
    assert names["error_m"] < 0.01


def test_the_example_campaign_loads(tmp_path):
    (path := tmp_path / "mine.yaml").write_text(blocks(ROOT / "docs/campaigns.md", "yaml")[0])
    assert load_plan(str(path), {}).labels == ["near/default", "near/camera"]


def test_the_settings_page_is_the_one_that_the_code_gives():
    assert (ROOT / "docs/settings.md").read_text() == page() + "\n"


def test_the_python_page_is_the_one_that_the_docstrings_give():
    assert (ROOT / "docs/python.md").read_text() == _python_reference.page() + "\n"


def test_every_public_name_has_a_docstring():
    assert not re.findall(r"^None$|^.*\| None \|$", _python_reference.page(), re.MULTILINE)


def test_the_interface_page_names_every_public_topic_mode_and_command():
    names = [t.name for t in vars(topics).values() if isinstance(t, topics.Topic) and "/_" not in t.name]
    names += [
        *MODES,
        *typer.main.get_command(app).commands,
        *(f for f in FIGURES if not f.startswith(("sd_", "inertia"))),
    ]
    assert [name for name in names if f"`{name}`" not in (ROOT / "docs/interface.md").read_text()] == []


def test_the_docker_files_agree_with_the_package():
    """There is no engine to build with, so this checks what can be read."""
    needed = re.search(r"^dependencies = \[(.*?)^\]", (ROOT / "pyproject.toml").read_text(), re.DOTALL | re.MULTILINE)[
        1
    ]
    from_pip = (ROOT / "docker/requirements.txt").read_text().splitlines()
    from_rosdep = ("numpy", "opencv", "pillow", "pyyaml", "scipy")
    assert [r for r in re.findall(r'"(.+)"', needed) if r not in from_pip and not r.startswith(from_rosdep)] == []
    for service in yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"].values():
        assert (ROOT / "launch" / service["command"][3]).exists()
        assert service["shm_size"] == "1gb"
