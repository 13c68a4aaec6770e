"""The shape of the source: its layers, the size of its folders, and the rules that no linter has."""

import ast
import dataclasses
import re
from collections import Counter

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import jaxrb
from tests.helpers import ROOT

PACKAGE = ROOT / "jaxrb"
SOURCES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in sorted(PACKAGE.rglob("*.py"))}
LAYERS = [
    "base",
    "model",
    "io",
    "theory",
    "device",
    "sampling",
    "policies",
    "engine",
    "estimate",
    "fitting",
    "control",
    "study",
    "cli",
]


def imported_modules(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would escape these checks"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_folder_is_a_layer_on_the_map_and_hides_no_public_name():
    folders = {path.relative_to(PACKAGE).parts[0] for path in SOURCES if path.parent != PACKAGE}
    assert folders == set(LAYERS)
    assert not folders & set(jaxrb.__all__)
    the_map = (ROOT / "docs/code.md").read_text(encoding="utf-8")
    assert re.findall(r"^\| `(\w+)/` \|", the_map, re.MULTILINE) == LAYERS


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_and_its_subfolders_import_only_from_the_layers_before_it(layer):
    later = tuple(f"jaxrb.{name}." for name in LAYERS[LAYERS.index(layer) + 1 :])
    if layer in ("base", "model", "io", "theory", "fitting"):
        later += ("jax.",)
    paths = [path for path in SOURCES if path.is_relative_to(PACKAGE / layer)]
    assert len(paths) > 1
    wrong = [
        (path.name, module)
        for path in paths
        for module in imported_modules(SOURCES[path])
        if f"{module}.".startswith(later)
    ]
    assert wrong == []


def circles(edges):
    """The sets of modules that import one another, however indirectly."""
    names = sorted(edges)
    links = [[target in edges[name] for target in names] for name in names]
    _, labels = connected_components(np.array(links), connection="strong")
    groups = [
        [name for name, own in zip(names, labels, strict=True) if own == label] for label in set(labels)
    ]
    return [group for group in groups if len(group) > 1]


def test_no_module_imports_itself_by_way_of_others_even_lazily_or_for_a_type():
    names = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in SOURCES
    }
    edges = {
        name: {
            module if module in names else module.rpartition(".")[0]
            for module in imported_modules(SOURCES[path])
        }
        for name, path in names.items()
    }
    # The registry imports each policy by its name.
    edges["jaxrb.policies.registry"] |= {
        name
        for name, path in names.items()
        if re.search("^DEFINITION", path.read_text("utf-8"), re.MULTILINE)
    }
    assert circles(edges) == []
    edges["jaxrb.model.content"].add("jaxrb.model.bandit")
    assert circles(edges) == [["jaxrb.model.bandit", "jaxrb.model.content"]]


def test_only_the_model_folder_reads_the_private_fields_of_a_bandit():
    private = {field.name for field in dataclasses.fields(jaxrb.Bandit) if field.name[0] == "_"}
    readers = {
        path.parent.name
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr in private and ast.unparse(node.value) != "self"
    }
    assert readers == {"model"}


def test_only_the_commands_have_a_flag_in_a_message():
    def texts(tree):
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        nodes = set(ast.walk(tree)) - docstrings
        return [ast.unparse(node) for node in nodes if isinstance(node, ast.Constant | ast.JoinedStr)]

    with_flags = {
        "cli" if "cli" in path.relative_to(PACKAGE).parts else path.name
        for path, tree in SOURCES.items()
        if any(re.search(r"(?<![\w-])--[a-z{]", text) for text in texts(tree))
    }
    assert with_flags == {"cli", "arguments.py"}


def test_no_folder_has_more_than_15_source_files():
    sizes = Counter(path.parent for path in SOURCES if path.stem != "__init__")
    assert max(sizes.values()) <= 15, sizes.most_common(1)


def test_a_line_has_one_assignment_unless_it_unpacks_a_result():
    crowded = [
        f"{path.name}:{node.lineno}"
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Assign)
        and (
            len(node.targets) > 1
            or (isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple))
        )
    ]
    assert crowded == []
