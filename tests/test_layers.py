"""The layout that docs/method.md describes: imports run one way, and modules keep to their own."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
    for package in ("inverse", "denoise", "training")
    for path in (ROOT / package).rglob("*.py")
}

# From the bottom up. A module may import its own part, and the parts of lower layers.
LAYERS = [
    "inverse._shared",
    "inverse.descent inverse.noise_level inverse.sure",
    "inverse.operators inverse.penalties inverse.problems inverse.chaos inverse._shared.command",
    "inverse.fidelity inverse.gauss_newton",
    "inverse.irls inverse.eit inverse.poisson inverse.splitting",
    "inverse.__init__",
    "denoise.arrays",
    "denoise.noise",
    "denoise.report denoise.hints",
    "denoise.engine denoise.files",
    "denoise.methods",
    "denoise.api denoise.deblurring denoise.restoration",
    "denoise.__init__",
    "denoise.pipeline",
    "denoise.cli denoise.napari",
    "denoise.__main__ training",
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer.split()}
FRONT_ENDS = (
    "denoise.cli",
    "denoise.__main__",
    "inverse._shared.command",
    "inverse._shared.terminal",
    "inverse.eit.cli",
    "training",
)


def part_of(module):
    module = module.replace("inverse.preconditioners", "inverse.descent")  # `solve` takes them by name
    return max((part for part in HEIGHT if f"{module}.".startswith(f"{part}.")), key=len, default=None)


def imports(module):
    """Each dotted name that it imports, late imports too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            yield from (f"{base}.{alias.name}" for alias in node.names)


def imported_parts(module):
    names = [name for name in imports(module) if name.split(".")[0] in ("inverse", "denoise", "training")]
    return {part_of(name) or f"{name.split('.')[0]}.__init__" for name in names}


@pytest.mark.parametrize("module", TREES)
def test_imports_run_downwards(module):
    own = part_of(module)
    assert own, "give it a layer"
    assert [part for part in imported_parts(module) - {own} if HEIGHT[part] >= HEIGHT[own]] == []


def users_of(*names):
    return {module for module in TREES if any(f"{i}.".startswith(names) for i in imports(module))}


def test_only_front_ends_parse_arguments_or_print():
    printing = {
        module
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "print"
    }
    talking = printing | users_of("argparse.", "tqdm.", "inverse._shared.command.")
    talking |= users_of("inverse._shared.terminal.say.", "inverse._shared.terminal.notice.")
    assert {"inverse._shared.command", "inverse._shared.terminal"} <= talking
    assert [module for module in talking if not module.startswith(FRONT_ENDS)] == []


def test_only_the_pipeline_and_the_commands_know_of_files():
    assert {part_of(module) for module in users_of("denoise.files.")} <= {
        "denoise.files",
        "denoise.pipeline",
        "denoise.cli",
    }


def test_only_training_imports_torch():
    assert {part_of(module) for module in users_of("torch.")} <= {"training"}


def test_denoise_has_at_most_five_loose_modules():
    assert len(list(ROOT.glob("denoise/*.py"))) <= 5


@pytest.mark.parametrize("module", TREES)
def test_private_members_stay_in_their_module(module):
    def is_private(name):
        return name.startswith("_") and not name.endswith("__")

    nodes = list(ast.walk(TREES[module]))
    stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    own = {getattr(node, "attr", None) or getattr(node, "id", None) for node in stored}
    own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    own |= {"_replace", "_asdict", "_fields", "_meta"}  # public in a named tuple, and in Dask
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)} - own
    modules = {name.removesuffix(".__init__") for name in TREES}
    used |= {name.rpartition(".")[2] for name in imports(module) if name not in modules}
    assert sorted(filter(is_private, used)) == []
