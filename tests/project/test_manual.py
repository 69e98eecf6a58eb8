"""The README and docs/ are true: their code runs, and their links and commands exist."""

import ast
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer

from gridflockd.cli import app
from gridflockd.config import load_config
from gridflockd.simulation import Simulation
from support.daemon import DaemonProcess, Devices, clean_environment
from support.servers import free_port

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
TUTORIAL = DOCS / "tutorial.md"  # tests/deploy/test_tutorial.py runs it.
NOW = 1_777_896_000  # 2026-05-04T12:00:00Z, the day of the examples

# Each command goes to the test's own daemon, which stands in for `gridflock run`. The two that
# would take minutes are cut short: make only prints its steps, and the demo has few cars.
SHELL = """
set -euo pipefail
make() { command make --dry-run --directory "$ROOT" "$@"; }
mosquitto_pub() { command mosquitto_pub -h 127.0.0.1 -p "$PORT" "$@"; }
mosquitto_sub() { command mosquitto_sub -h 127.0.0.1 -p "$PORT" -W 120 "$@"; }
gridflock() {
    case $1 in
    run) command gridflock status --url "$URL" ;;
    demo) command gridflock "$@" --devices 20 --seconds 1 ;;
    status | device | constraints | flexibility) command gridflock "$@" --url "$URL" ;;
    *) command gridflock "$@" ;;
    esac
}
"""


def blocks(page, kind):
    return re.findall(rf"^```{kind}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def pages_with(kind):
    pages = [page for page in PAGES if page != TUTORIAL and blocks(page, kind)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with("python")
def test_python_runs(page):
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})


@pages_with("sh")
def test_commands_run(page, tmp_path):
    script = "\n".join(blocks(page, "sh"))
    if "mosquitto_" in script and not shutil.which("mosquitto_pub"):
        pytest.skip("mosquitto_pub is not installed")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / ".venv/bin").mkdir(parents=True)
    (tmp_path / ".venv/bin/activate").touch()
    (tmp_path / "daemon").mkdir()
    with DaemonProcess(tmp_path / "daemon") as daemon:
        daemon.wait_ready()
        if "/register" not in script:
            with Devices(daemon.mqtt_port) as devices:
                devices.register("car-1")
                devices.wait_ack("car-1")
        environment = clean_environment(
            http=f"127.0.0.1:{free_port()}", embedded_broker=f"127.0.0.1:{free_port()}"
        ) | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "ROOT": str(ROOT),
            "PORT": str(daemon.mqtt_port),
            "URL": daemon.url,
        }
        shell = ["bash", "-c", SHELL + script]
        done = subprocess.run(shell, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    if "/setpoint" in script:
        assert '"power_kw":3.7' in done.stdout


@pages_with("toml")
def test_settings_load(page, tmp_path):
    examples = blocks(page, "toml")
    for text in ["".join(examples)] if page.parent.name == "how-to" else examples:
        (tmp_path / "example.toml").write_text(text)
        load_config(tmp_path / "example.toml")


@pages_with(r"json gridflock/\S+")
def test_a_guide_s_messages_are_planned_under_its_settings(page):
    daemon = Simulation(tomllib.loads("".join(blocks(page, "toml"))))
    for topic, payload in re.findall(r"```json (\S+)\n(.*?)```", page.read_text(), re.DOTALL):
        daemon.send(topic, payload.encode(), NOW)
    assert any(json.loads(payload) for _, payload in daemon.advance(NOW))
    status = daemon.status(NOW)
    assert (status["last_rejection"], status["devices"], status["shortfall_kwh"]) == (None, 1, 0)


def test_troubleshooting_quotes_what_the_programs_say():
    trees = (ast.parse(path.read_text()) for path in ROOT.glob("d[ai]*/**/*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    said = "\n".join(str(node.value) for node in nodes)
    rows = re.findall(
        r"^\| (.*?) \|.*\n(?!\|-)", (DOCS / "how-to/troubleshooting.md").read_text(), re.M
    )
    quotes = [quote for cell in rows for quote in re.findall("`(.*?)`", cell)]
    assert len(quotes) > 50
    assert [quote for quote in quotes if quote not in said] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_and_flag_that_is_named_exists(page):
    commands = typer.main.get_command(app).commands
    text = page.read_text().replace("\\\n", " ")
    for name, rest in re.findall(r"(?:^|`|\$ |/)gridflock ([a-z]+)([^`#|\n]*)", text, re.MULTILINE):
        known = {flag for each in commands[name].params for flag in each.opts + each.secondary_opts}
        assert {word for word in shlex.split(rest) if word.startswith("--")} <= known
    for module in re.findall(r"python -m (benchmarks[.\w]*\w)", text):
        path = ROOT / module.replace(".", "/")
        assert path.with_suffix(".py").is_file() or (path / "__main__.py").is_file()


def anchors(page):
    text = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []


def test_the_source_names_only_pages_that_exist():
    sources = [*ROOT.glob("[bdt]*/**/*.py"), *ROOT.glob("deploy/*.yml")]
    named = {name for path in sources for name in re.findall(r"docs/[\w/-]+\.md", path.read_text())}
    assert named and [name for name in named if not (ROOT / name).is_file()] == []
