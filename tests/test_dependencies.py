"""pyproject.toml declares what the source imports, and nothing else."""

import ast
import sys
import tomllib
from functools import cache
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).resolve().parents[1]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
PACKAGES = SETTINGS["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
PLAIN = [Requirement(each) for each in SETTINGS["project"]["dependencies"]]
CLUSTER = [Requirement(each) for each in SETTINGS["project"]["optional-dependencies"]["cluster"]]
distributions = cache(packages_distributions)


@cache
def imported(within_functions=True):
    """The top-level names that come from neither the standard library nor relief."""
    names = set()
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        tree = ast.parse(path.read_text("utf-8"))
        for node in ast.walk(tree) if within_functions else tree.body:
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                names.add(node.module)
    return {name.partition(".")[0] for name in names} - {*sys.stdlib_module_names, *PACKAGES}


def providers(modules):
    installed = distributions()
    return {name: set(map(canonicalize_name, installed.get(name, [name]))) for name in modules}


def undeclared(modules, requirements):
    declared = {canonicalize_name(each.name) for each in requirements}
    return [name for name, among in providers(modules).items() if not among & declared]


def test_every_import_is_declared():
    assert {"numpy", "open3d", "distributed"} <= imported()
    assert not undeclared(imported(), PLAIN + CLUSTER)


def test_every_module_loads_without_the_cluster_extra():
    assert not undeclared(imported(within_functions=False), PLAIN)


def test_every_dependency_is_imported():
    here = {canonicalize_name(r.name) for r in PLAIN if not r.marker or r.marker.evaluate()}
    assert here <= set().union(*providers(imported()).values())


def test_every_dependency_has_a_lower_bound():
    assert not [r.name for r in PLAIN + CLUSTER if ">=" not in {s.operator for s in r.specifier}]
