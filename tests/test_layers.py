"""Imports run one way, in the order of the table in docs/development.md."""

import ast
import re
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT

SOURCE = ROOT / "service" / "forceagg"
LAYERS = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/development.md").read_text(), re.M)
KAFKA_LAYERS = [
    "settings",
    "client",
    "topics",
    "state",
    "runtime",
    "service",
    "clustering",
    "tools",
]
WITHOUT_IO = ["contract", "catalogue", "formats", "fusion", "clustering", "simulation"]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def offenders(folder, banned):
    paths = [*(SOURCE / folder).rglob("*.py"), *SOURCE.glob(f"{folder}.py")]
    assert paths
    prefixes = tuple(f"{name}." for name in banned)
    return [
        f"{path.relative_to(SOURCE)}: {name}"
        for path in paths
        for name in imports_of(path)
        if f"{name}.".startswith(prefixes)
    ]


def test_every_package_has_a_layer():
    assert sorted(LAYERS) == sorted(path.parent.name for path in SOURCE.glob("*/__init__.py"))


@pytest.mark.parametrize("package", LAYERS)
def test_a_package_imports_only_the_layers_before_it(package):
    later = LAYERS[LAYERS.index(package) + 1 :]
    assert offenders(package, [f"forceagg.{own}" for own in later]) == []


@pytest.mark.parametrize("part", KAFKA_LAYERS)
def test_so_does_each_part_of_the_kafka_package(part):
    later = KAFKA_LAYERS[KAFKA_LAYERS.index(part) + 1 :]
    assert offenders(f"kafka/{part}", [f"forceagg.kafka.{own}" for own in later]) == []


@pytest.mark.parametrize("package", ["engine", *WITHOUT_IO])
def test_the_logic_has_no_clock_socket_or_event_loop(package):
    assert offenders(package, ["asyncio", "time", "socket"]) == []


def test_only_the_client_package_imports_aiokafka():
    found = offenders("", ["aiokafka"])
    assert found != []
    assert [own for own in found if not own.startswith("kafka/client/")] == []


def test_only_serde_builds_stored_keys_and_values():
    builders = [f"forceagg.fusion.serde.keys.{name}" for name in ("key", "pack", "to_json")]
    found = offenders("", builders)
    assert found != []
    assert [own for own in found if not own.startswith("fusion/serde/")] == []


def test_no_modules_import_each_other_in_a_cycle():
    """Imports within functions and for type checking count too."""
    paths = {
        ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts): path
        for path in SOURCE.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        names = {own for name in imports_of(path) for own in (name, name.rpartition(".")[0])}
        graph[module] = names & paths.keys()
    assert len(list(TopologicalSorter(graph).static_order())) == len(paths)
