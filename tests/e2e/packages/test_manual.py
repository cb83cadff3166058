"""The manual: its examples print what it shows, and its links lead somewhere.

In a page that is run, a `sh` block goes to bash and a `sql` block to a new `sqlite3` shell. The
`text` block after one is what it prints, errors included. With none, it must print nothing.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import pytest

from harness import CLI, ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
# The other guides need a bucket, FUSE or a server.
RUNNABLE_GUIDES = [
    "getting-started",
    "history",
    "undo",
    "forks",
    "divergence",
    "encryption",
    "monitoring",
]

# The folder in which the manual's reader starts.
READERS_FOLDER = "/home/you"
READERS_HOST = "laptop"
END_OF_EXAMPLE = "-- end of example --"
FENCED_BLOCK = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
VARIES_BETWEEN_RUNS = {
    "TIME": r"\d{4}-\d\d-\d\dT[\d:.]+Z",
    "VOLUME": r"\b[0-9A-Za-z]{22}\b",
    "DIVERGED": r"diverged-\d{8}-\d{6}-[0-9a-f]{4}",
    "COMPRESSED_SIZE": r"\b\d+ B\b|(?<=freed )[\d.]+ kB|(?<=TIME  )[\d.]+ kB",
}


@dataclass
class Example:
    language: str
    source: str
    shown: str = ""

    def as_bash(self) -> str:
        if self.language == "sh":
            return self.source
        return f"sqlite3 -batch -init /dev/null <<'END_OF_SQL'\n{self.source}END_OF_SQL\n"


def examples_in(page: Path) -> list[Example]:
    """Leaves out the `make` commands, which build what is being tested."""
    examples = []
    for language, body in FENCED_BLOCK.findall(page.read_text()):
        if language == "text":
            assert not examples[-1].shown, f"two outputs follow:\n{examples[-1].source}"
            examples[-1].shown = body
        else:
            assert language in ("sh", "sql"), f"cannot run a {language!r} block"
            examples.append(Example(language, body))
    return [example for example in examples if not example.source.startswith("make ")]


def comparable(output: str) -> list[str]:
    """Ignores the values that differ from run to run, and the widths of columns."""
    for placeholder, pattern in VARIES_BETWEEN_RUNS.items():
        output = re.sub(pattern, placeholder, output)
    return [" ".join(line.split()) for line in output.strip().splitlines()]


def assert_examples_print_what_is_shown(machine, page: Path) -> None:
    examples = examples_in(page)
    assert examples
    machine.env["PATH"] = f"{CLI.parent}:{machine.env['PATH']}"
    machine.env["GRAFT_AUTHOR"] = READERS_HOST
    # One shell runs them all, as the reader's terminal does, so `cd` and variables carry over.
    script = "".join(f"{example.as_bash()}echo '{END_OF_EXAMPLE}'\n" for example in examples)

    printed = machine.output(["bash", "-c", f"exec 2>&1\n{script}"])

    printed = printed.replace(str(machine.dir.resolve()), READERS_FOLDER)
    outputs = printed.removesuffix(END_OF_EXAMPLE).split(END_OF_EXAMPLE)
    for example, output in zip(examples, outputs, strict=True):
        assert comparable(output) == comparable(example.shown), example.source


def prose_of(page: Path) -> str:
    return FENCED_BLOCK.sub("", page.read_text())


def links_in(page: Path) -> list[tuple[Path, str]]:
    """The file and the anchor of each relative link."""
    prose = re.sub(r"`[^`\n]*`", "", prose_of(page))
    links = []
    for target in re.findall(r"\]\(([^)\s]+)\)", prose):
        if not re.match(r"[a-z]+:", target):
            path, _, anchor = unquote(target).partition("#")
            links.append(((page.parent / path).resolve() if path else page, anchor))
    return links


def anchors_in(page: Path) -> set[str]:
    """The anchors that GitHub gives to the page's headings."""
    anchors = set()
    for heading in re.findall(r"^#+ (.*)$", prose_of(page), re.MULTILINE):
        text = re.sub(r"\]\([^)]*\)", "", heading)
        slug = re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-")
        anchor, repeats = slug, 0
        while anchor in anchors:
            repeats += 1
            anchor = f"{slug}-{repeats}"
        anchors.add(anchor)
    return anchors


@pytest.mark.parametrize("guide", RUNNABLE_GUIDES)
def test_guide_prints_what_it_shows(laptop, guide):
    assert_examples_print_what_is_shown(laptop, DOCS / "guides" / f"{guide}.md")


def test_readme_example_prints_what_it_shows(laptop):
    assert_examples_print_what_is_shown(laptop, ROOT / "README.md")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_relative_link_and_anchor_resolves(page):
    broken = [
        f"{target}#{anchor}"
        for target, anchor in links_in(page)
        if not target.exists() or (anchor and anchor not in anchors_in(target))
    ]

    assert broken == []


def test_index_lists_every_page():
    index = DOCS / "README.md"
    listed = {target for target, _ in links_in(index)}

    assert set(DOCS.rglob("*.md")) - listed - {index} == set()
