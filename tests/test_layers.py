"""The order of the layers, and the walls between modules."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "fluidlib"
LAYERS = ["core", "_support", "_model", "_geometry", "_queue", "_laws", "_simulation", "_dg"]
LAYERS += ["_adapt", "_passages", "_long_run", "_at_a_time", "_views"]
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def our_imports(module):
    """Each module of the package that this one imports from, with the names that it takes."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = module[: -node.level] + tuple(
                (node.module or "").split(".") * bool(node.module)
            )
            for name in (alias.name for alias in node.names):
                options = source + (name,), source + (name, "__init__"), source
                yield next(option for option in options if option in TREES), name


@pytest.fixture(scope="module")
def below():
    """For each module, all that it imports, directly or not."""
    graph = {module: {source for source, _ in our_imports(module)} for module in TREES}
    result = {}
    for module in TopologicalSorter(graph).static_order():  # raises on a cycle
        result[module] = graph[module].union(*(result[other] for other in graph[module]))
    return result


def test_each_layer_imports_only_from_those_below(below):
    assert {module[0] for module in TREES if len(module) > 1} == set(LAYERS)
    for module, others in below.items():
        if len(module) > 1:
            allowed = LAYERS[: LAYERS.index(module[0]) + 1]
            assert {other[0] for other in others} <= {*allowed, "_study"}, module


def test_the_independent_checks_never_import_the_dg_side(below):
    for module, others in below.items():
        if module[0] in ("simulate", "_simulation", "_laws"):
            assert not {other[0] for other in others} & set(LAYERS[LAYERS.index("_dg") :]), module
    assert {other for other in below["classical",] if other[0] == "_dg"} == {("_dg", "mesh")}
    assert not below["_simulation", "events"] & {("_laws", "exact"), ("core", "_riccati")}


def test_the_core_imports_only_numpy_scipy_and_itself(below):
    for module in (module for module in TREES if module[0] == "core"):
        assert {other[0] for other in below[module]} <= {"core"}
        for node in ast.walk(TREES[module]):
            if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
                names = [node.module] if hasattr(node, "module") else [a.name for a in node.names]
                libraries = {name.split(".")[0] for name in names} - sys.stdlib_module_names
                assert libraries <= {"numpy", "scipy"}, module


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


@pytest.mark.parametrize("module", TREES, ids=".".join)
def test_no_module_reads_what_is_private_to_another(module):
    """A private attribute may be used only by the module whose classes define it."""
    nodes = list(ast.walk(TREES[module]))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    own |= {
        "_asdict",
        "_fields",
        "_make",
        "_replace",
        "_getframe",
        "_repr_mimebundle_",
    }  # public in their libraries
    foreign = {
        node.attr
        for node in attributes
        if is_private(node.attr)
        and node.attr not in own
        and ast.unparse(node.value) not in ("self", "super()")
    }
    assert not foreign
    if module != ("__init__",):
        assert not [name for _, name in our_imports(module) if is_private(name)]


def test_import_loads_no_graphics_and_no_pandas():
    heavy = {"matplotlib", "ipywidgets", "pandas"}
    code = f"import sys, fluidlib; sys.exit(len({heavy} & sys.modules.keys()))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
