"""Checks the source layout: no import cycles, and system calls only in `src/platform/`.

It reads `use` declarations, and follows re-exports to the file that defines each name.
"""

import graphlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

Module = tuple[str, ...]

SOURCE = Path(__file__).parent.parent / "src"
USE = re.compile(r"^(pub\S* )?use (.*?);", re.MULTILINE | re.DOTALL)
SYSTEM_CALL = re.compile(r'\b(libc|nix|memmap2|rustix|signal_hook)::|"/proc/')
# Neither rule binds it: it stands in for the platform, and its machines and world own each other.
SIMULATION = "sim"


def module_of(file: Path) -> Module:
    parts = file.relative_to(SOURCE).with_suffix("").parts
    return parts[:-1] if parts[-1] in ("mod", "lib") else parts


def paths_in(tree: str) -> Iterator[Module]:
    """`a::{b, c::d}` gives `(a, b)` and `(a, c, d)`."""
    prefixes: list[Module] = [()]
    path: Module = ()
    for token in re.findall(r"\w+|[{},]", re.sub(r" as \w+", "", tree) + ","):
        if token == "{":
            prefixes.append(prefixes[-1] + path)
        elif token not in ",}":
            path += (token,)
            continue
        elif path:
            yield tuple(name for name in prefixes[-1] + path if name != "self")
        if token == "}":
            prefixes.pop()
        path = ()


def absolute(path: Module, module: Module) -> Module:
    if path[0] == "crate":
        return path[1:]
    while path and path[0] == "super":
        path, module = path[1:], module[:-1]
    return module + path


def import_graph(sources: dict[Module, str]) -> dict[Module, set[Module]]:
    """For each file, the other files that it imports from."""
    imports: dict[Module, list[Module]] = {module: [] for module in sources}
    exports: dict[Module, Module] = {}
    for module, text in sources.items():
        for visibility, tree in USE.findall(text):
            for path in paths_in(tree):
                if path[0] not in ("crate", "super") and (*module, path[0]) not in sources:
                    continue
                if not visibility:
                    imports[module].append(absolute(path, module))
                if absolute(path, module) != (*module, path[-1]):
                    exports[(*module, path[-1])] = absolute(path, module)

    def defined_in(path: Module) -> Module:
        if path in sources:
            return path
        return defined_in(exports.get(path, path[:-1]))

    return {module: set(map(defined_in, paths)) - {module} for module, paths in imports.items()}


def problems() -> Iterator[str]:
    files = {module_of(file): file for file in sorted(SOURCE.rglob("*.rs"))}
    sources = {module: file.read_text() for module, file in files.items()}
    for module, text in sources.items():
        if (call := SYSTEM_CALL.search(text)) and module[:1] not in [("platform",), (SIMULATION,)]:
            yield f"{files[module]}: {call[0]} belongs in src/platform/"

    graph = import_graph(sources)
    for module in graph:
        if module[:1] == (SIMULATION,):
            graph[module].clear()
    for _ in range(len(graph)):
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            yield "import cycle: " + " -> ".join("::".join(module) for module in cycle)
            graph[cycle[0]].remove(cycle[1])
        else:
            return


if __name__ == "__main__":
    sys.exit("\n".join(problems()) or None)
