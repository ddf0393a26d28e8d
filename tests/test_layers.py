import ast
from collections import Counter
from pathlib import Path

import pytest

import polyobs

PACKAGE = Path(polyobs.__file__).parent
ORDER = """errors common geometry model invariance contractive lifted tracking policies certify synthesis
    reconstruction simulation files logs codegen plot cli __main__"""
LEVEL = {layer: level for level, layer in enumerate(ORDER.split())}
SOLVERS = ("cdd", "highspy", "scipy.spatial", "scipy.optimize.linprog", "scipy.optimize.milp")
MODULES = sorted(
    path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"
)


def source(module):
    return (PACKAGE / module).read_text(encoding="utf-8")


def imports(module):
    for node in ast.walk(ast.parse(source(module))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LEVEL)
def test_imports_run_one_way(layer):
    modules = [module for module in MODULES if Path(module).parts[0].removesuffix(".py") == layer]
    assert modules
    for module in modules:
        for name in imports(module):
            if name.startswith("polyobs.") and name != "polyobs.__version__":
                assert LEVEL[name.split(".")[1]] <= LEVEL[layer], f"{module} imports {name}"
            assert layer == "geometry" or not name.startswith(SOLVERS), f"{module} imports {name}"


def test_every_module_is_in_a_layer():
    assert {Path(module).parts[0].removesuffix(".py") for module in MODULES} == set(LEVEL)


def test_the_proofs_share_no_code_with_the_search_for_filters():
    """`Design` holds floors, so it may import the search. Nothing that a certificate imports may."""
    pending = [m for m in MODULES if m.startswith("certify") and "def guarantee(" in source(m)]
    assert len(pending) >= 2
    seen = set(pending)
    while pending:
        for name in imports(pending.pop()):
            assert not name.startswith("polyobs.lifted")
            module = "/".join(name.split(".")[1:3]) + ".py"
            if module in MODULES and module not in seen:
                seen.add(module)
                pending.append(module)


def test_each_class_has_a_name_of_its_own():
    trees = (ast.parse(source(module)) for module in MODULES)
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]
