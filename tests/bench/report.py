"""Markdown tables, and a chart."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

COLOURS = ("#8a8f98", "#c3c7cd", "#2f6fb3", "#e0903a", "#7fb0e0", "#f0c590")


def table(title: str, heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n## {title}\n\n| {' | '.join(heading)} |\n|{' --- |' * len(heading)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |")


def chart(groups: Mapping[str, Mapping[str, float]]) -> str:
    """An SVG with a group of bars for each workload, scaled to the fastest in that group."""
    systems = list(dict.fromkeys(system for bars in groups.values() for system in bars))
    shapes, top = [], 8
    for title, bars in groups.items():
        shapes.append(f'<text x="10" y="{top + 16}" font-weight="bold">{escape(title)}</text>')
        top += 22
        for system, per_second in bars.items():
            width, colour = 440 * per_second / max(bars.values()), COLOURS[systems.index(system) % len(COLOURS)]
            shapes.append(f'<text x="124" y="{top + 11}" text-anchor="end">{escape(system)}</text>')
            shapes.append(f'<rect x="130" y="{top}" width="{width:.0f}" height="13" fill="{colour}"/>')
            shapes.append(f'<text x="{135 + width:.0f}" y="{top + 11}">{per_second:,.0f}/s</text>')
            top += 16
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 640 {top + 10}" width="640" '
    opening += 'font-family="sans-serif" font-size="12" fill="#222">'
    return "\n".join([opening, '<rect width="100%" height="100%" fill="white"/>', *shapes, "</svg>\n"])
