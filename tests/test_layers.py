import ast
from pathlib import Path

import pytest

import polyobs

PACKAGE = Path(polyobs.__file__).parent
ORDER = [
    "errors",
    "geometry",
    "model",
    "invariance",
    "policies",
    "certify",
    "synthesis",
    "simulation",
    "io",
    "cli",
]
LEVEL = {layer: level for level, layer in enumerate(ORDER)} | {
    "plot": ORDER.index("io"),
    "__main__": len(ORDER),
}
SOLVERS = ("cdd", "highspy", "scipy.spatial", "scipy.optimize.linprog", "scipy.optimize.milp")
MODULES = sorted(
    str(path.relative_to(PACKAGE)) for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"
)


def imports(module):
    for node in ast.walk(ast.parse((PACKAGE / module).read_text(encoding="utf-8"))):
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


def test_the_linear_proof_shares_no_code_with_the_search_for_filters():
    search = {"banded", "channels", "floors", "interior", "kalman", "model", "program", "search", "smoother"}
    for module in ("linear", "response", "worst_case"):
        used = {
            name.split(".")[2]
            for name in imports(f"certify/{module}.py")
            if name.startswith("polyobs.certify")
        }
        assert not used & search
