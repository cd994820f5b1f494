"""A line of small print at the edge of a picture, which says what was computed."""

from collections.abc import Callable

from matplotlib.figure import Figure

_MARGIN = 0.12  # inches


def captioned(draw: Callable[[Figure], None], text: str) -> Callable[[Figure], None]:
    def both(figure: Figure) -> None:
        draw(figure)
        width, height = figure.get_size_inches()
        figure.set_layout_engine("constrained", rect=(0, 0, 1 - _MARGIN / width, 1))
        size = min(6, 120 * height / len(text))
        place = {"rotation": 90, "ha": "center", "va": "center", "color": "#555555"}
        figure.text(1 - _MARGIN / width / 2, 0.5, text, fontsize=size, **place)  # type: ignore[arg-type]

    return both
