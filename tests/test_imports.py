"""The package's modules import each other without a circle, counting the imports inside functions."""

import ast
import graphlib

from tests.support import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxgrad").rglob("*.py")
}


def imported(node):
    """The dotted name of everything that this code imports when it runs."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imported(child)


IMPORTS = {module: set(imported(ast.parse(path.read_text("utf-8")))) for module, path in MODULES.items()}


def test_there_is_no_circle():
    graph = {
        module: {name if name in MODULES else name.rpartition(".")[0] for name in names} & MODULES.keys()
        for module, names in IMPORTS.items()
    }
    assert "jaxgrad.covariates.transforms" in graph["jaxgrad.covariates.formulas"]
    # This raises an error that lists the circle, if there is one.
    assert set(graphlib.TopologicalSorter(graph).static_order()) == MODULES.keys()


def test_only_compat_imports_the_insides_of_jax_and_python():
    insides = ("jax._src.", "jax.extend.", "jax.interpreters.", "jaxlib.", "equinox.internal.", "dis.")
    users = {module for module, names in IMPORTS.items() if any(f"{name}.".startswith(insides) for name in names)}
    assert {module.split(".")[1] for module in users} == {"compat"}
