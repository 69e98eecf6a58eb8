"""The rules of docs/development/architecture.md: who imports whom, and who writes which column."""

import ast
import graphlib
from pathlib import Path

import pytest

from gridflockd.control.fleet.columns import COLUMNS

ROOT = Path(__file__).parents[2]
SOURCES = {
    ".".join(path.relative_to(ROOT / outer).with_suffix("").parts).removesuffix(".__init__"): path
    for outer in ("daemon", "dispatch")
    for path in (ROOT / outer).rglob("*.py")
}
# In each package, a part imports only from later layers. Parts of one layer keep apart.
LAYERS = {
    "gridflockd": [
        "__main__",
        "cli",
        "demo",
        "service replay",
        "mqtt ocpp web store homeassistant offline",
        "files simulation config terminal",
        "protocol address",
        "control errors",
    ],
    "gridflockd.control": [
        "warmup",
        "controller",
        "timekeeper",
        "parts",
        "persistence",
        "views",
        "intake",
        "planning",
        "setpoints metering",
        "fleet signals",
        "base",
    ],
    "gridflockd.ocpp": ["*", "wire"],
    "gridflock._schedule": ["*", "shaping", "optimum check", "model"],
    "gridflock._sites": ["*", "models", "solvers terms"],
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in SOURCES else node.module


IMPORTS = {name: set(imports_of(path)) & SOURCES.keys() for name, path in SOURCES.items()}


def part_of(module, package):
    inside = module.startswith(f"{package}.")
    return module.removeprefix(f"{package}.").split(".")[0] if inside else None


@pytest.mark.parametrize("package", LAYERS)
def test_imports_go_one_way(package):
    depth = {part: index for index, layer in enumerate(LAYERS[package]) for part in layer.split()}
    wrong = []
    for module, imported in IMPORTS.items():
        for other in imported:
            mine, theirs = part_of(module, package), part_of(other, package)
            if mine and theirs and mine != theirs:
                if "*" in depth and mine not in depth:
                    continue
                if depth[mine] >= depth.get(theirs, -1):
                    wrong.append(f"{module} imports {other}")
    assert not wrong


def test_no_import_closes_a_cycle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(SOURCES)


def test_the_library_and_the_controller_keep_to_themselves():
    for module, imported in IMPORTS.items():
        packages = {other.split(".")[0] for other in imported}
        if module.split(".")[0] == "gridflock":
            assert "gridflockd" not in packages, module
        elif module.startswith("gridflockd.control."):
            assert "gridflock" not in packages or ".planning." in module, module
            assert not {"json", "orjson", "asyncio"} & set(imports_of(SOURCES[module])), module
        if part_of(module, "gridflock._schedule") == "check":
            parts = {part_of(other, "gridflock._schedule") for other in imported}
            assert parts <= {None, "check", "model"}, module


def test_no_folder_holds_more_than_twenty_files():
    folders = {path.parent for path in SOURCES.values()}
    folders |= {
        path.parent for top in ("tests", "benchmarks") for path in (ROOT / top).rglob("*.py")
    }
    folders |= {path.parent for path in (ROOT / "docs").rglob("*")}
    sizes = {folder: sum(path.is_file() for path in folder.iterdir()) for folder in folders}
    assert {folder: size for folder, size in sizes.items() if size > 20} == {}


def columns_written(source):
    """Columns that are assigned to, whole or in part, through a name that ends in `table`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(getattr(node, "ctx", None), ast.Store):
            target = node.value if isinstance(node, ast.Subscript) else node
            if isinstance(target, ast.Attribute) and ast.unparse(target.value).endswith("table"):
                yield from {target.attr} & COLUMNS.keys()


def test_each_column_has_one_writer():
    assert set(columns_written("a, self._table.held[rows] = 1, 2; table.node += 1")) == {
        "held",
        "node",
    }
    wrong = {
        f"{module} writes {column}, which {COLUMNS[column].owner} owns"
        for module, path in SOURCES.items()
        if module.startswith("gridflockd.") and module != "gridflockd.control.persistence"
        for column in columns_written(path.read_text())
        if not path.as_posix().endswith(f"control/{COLUMNS[column].owner}")
    }
    assert not wrong
