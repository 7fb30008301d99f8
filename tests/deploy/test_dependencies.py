"""pyproject.toml declares what the product imports, each from a version that works."""

import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PACKAGES = ("estimators", "controllers", "service")
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = [each for name, each in PROJECT["optional-dependencies"].items() if name not in ("test", "lint")]
DECLARED = {
    canonicalize_name(each.name): each for each in map(Requirement, sum(EXTRAS, PROJECT["dependencies"]))
}
IMPORT = re.compile(
    r"^ *(?:from (\w+)[\w.]* import |import (\w+)[\w.]*(?: as \w+)?(?:  #.*)?$)", re.MULTILINE
)


def test_every_imported_package_is_declared():
    sources = [path.read_text("utf-8") for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    imported = {"".join(names) for source in sources for names in IMPORT.findall(source)}
    assert {"numba", "paho", "tomli_w"} <= imported
    providers = packages_distributions()
    undeclared = [
        name
        for name in imported - sys.stdlib_module_names - set(PACKAGES)
        if not DECLARED.keys() & map(canonicalize_name, providers.get(name, [name]))
    ]
    assert undeclared == []


def test_the_lower_bounds_are_the_versions_that_were_tried():
    lines = Path(__file__).with_name("lowest-versions.txt").read_text("utf-8").splitlines()
    tried = dict(line.split("==") for line in lines if not line.startswith("#"))
    bounds = {
        name: part.version
        for name, each in DECLARED.items()
        for part in each.specifier
        if part.operator == ">="
    }
    assert bounds == tried
    assert DECLARED.keys() - bounds.keys() == {"llvmlite", "pydantic-core"}
