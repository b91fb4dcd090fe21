"""The look that all pictures of matplotlib share."""

from collections.abc import Iterable

from matplotlib.axes import Axes

from cvar_opt.output.formats import visible

BLUE = "#1f5fa8"
ORANGE = "#c2571a"
INCHES = (8, 4.5)
# What leaves two thirds of the width of a picture to its data.
_LONGEST_LABEL = 36


def titled(axes: Axes | None, title: str) -> Axes:
    """These axes, or else those of a new figure of pyplot, which a notebook shows and `pyplot.show()` opens."""
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.figure(figsize=INCHES, layout="constrained").add_subplot()
    axes.set_title(visible(title), loc="left", fontsize="medium", parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)
    return axes


def plain_labels(texts: Iterable[str]) -> list[str]:
    """Users' texts, cut to what an axis has room for. Draw them with `parse_math=False`."""
    return [text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…" for text in map(visible, texts)]
