"""The benchmark's figures: Markdown tables printed as they come, and a chart of the time ratios."""

from dataclasses import dataclass
from xml.sax.saxutils import escape


@dataclass
class Bar:
    group: str
    label: str
    ratio: float


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


class Results:
    def __init__(self) -> None:
        self._bars: list[Bar] = []
        self._rival = ""

    def table(self, rival: str) -> None:
        self._rival = rival
        print(f"\n| work | Graft | {rival} | ratio | target |\n| --- | --- | --- | --- | --- |")

    def _row(self, *cells: str) -> None:
        print("| " + " | ".join(cells) + " |", flush=True)

    def compare(
        self, work: str, ours: str, theirs: str, ratio: float, target: float | None
    ) -> None:
        verdict = "" if target is None else f"{target:g}{'' if ratio <= target else ', missed'}"
        self._row(work, ours, theirs, f"{ratio:.2f}", verdict)

    def time(self, work: str, ours: float, theirs: float, target: float | None = None) -> None:
        self.compare(work, duration(ours), duration(theirs), ours / theirs, target)
        self._bars.append(Bar(self._rival, work, ours / theirs))

    def count(
        self, work: str, ours: int, theirs: int | None = None, most: int | None = None
    ) -> None:
        verdict = "" if most is None else f"{most}{'' if ours <= most else ', missed'}"
        self._row(work, f"{ours:,}", "" if theirs is None else f"{theirs:,}", "", verdict)

    def figure(self, work: str, ours: str, target: str, is_met: bool) -> None:
        self._row(work, ours, "", "", target + ("" if is_met else ", missed"))

    def chart(self) -> str:
        left, unit, step, widest = 310, 220, 22, 1.75
        shapes, y, group = [], 8, ""
        for bar in self._bars:
            if bar.group != group:
                group, y = bar.group, y + step + 8
                title = f"Graft's time as a share of {group}'s (shorter is faster)"
                shapes.append(f'<text x="8" y="{y}" font-weight="bold">{escape(title)}</text>')
            y += step
            width = min(bar.ratio, widest) * unit
            colour = "#2a7f62" if bar.ratio <= 1 else "#c2571a"
            shapes += [
                f'<text x="{left - 8}" y="{y}" text-anchor="end">{escape(bar.label)}</text>',
                f'<rect x="{left}" y="{y - 12}" width="{width:.0f}" height="15" fill="{colour}"/>',
                f'<path d="M{left + unit} {y - 16}v{step}" stroke="#888" stroke-dasharray="3"/>',
                f'<text x="{left + width + 6:.0f}" y="{y}">{bar.ratio:.2f}</text>',
            ]
        size = f'width="{left + widest * unit + 50:.0f}" height="{y + 16}"'
        font = 'font-family="sans-serif" font-size="13"'
        head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} {font}>'
        return "\n".join([head, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])
