"""Two contracts for import-linter that it does not come with. pyproject.toml names them."""

import ast
from pathlib import Path

from importlinter import Contract, ContractCheck, output


class _Offences(Contract):
    def check(self, graph, verbose):
        offences = sorted(self.offences(graph))
        return ContractCheck(kept=not offences, metadata={"offences": offences})

    def render_broken_contract(self, check):
        for offence in check.metadata["offences"]:
            output.print_error(offence)


class NoCircleThroughPackage(_Offences):
    """`acyclic_siblings` compares the children of a package, but none of them with its `__init__`."""

    def offences(self, graph):
        for package in filter(lambda each: not graph.is_module_squashed(each), graph.modules):
            for module in graph.find_modules_that_directly_import(package):
                if module.startswith(f"{package}.") and graph.chain_exists(package, module):
                    yield f"{module} imports {package}, which imports it"


class NoPrivateImports(_Offences):
    """A module or a name that starts with an underscore is for the files of its own folder."""

    def offences(self, graph):
        for root in self.session_options["root_packages"]:
            for path in Path(root).rglob("*.py"):
                for parts in _imported(path):
                    if any(_is_foreign(parts[: n + 1], path.parent) for n in range(len(parts))):
                        yield f"{path} imports {'.'.join(parts)}"


def _imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (each.name.split(".") for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = path.parts[: -node.level] if node.level else ()
            module = node.module.split(".") if node.module else ()
            yield from ([*base, *module, each.name] for each in node.names)


def _is_foreign(parts, folder):
    """Whether the last part is private, and belongs to another folder."""
    *within, name = parts
    owner = Path(*within) if Path(*within).is_dir() else Path(*within).parent
    return name.startswith("_") and not name.endswith("__") and owner != folder
