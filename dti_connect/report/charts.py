"""Charts, drawn without pyplot so that no display and no global state is needed."""

import io
import logging
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..anatomy.zones import PALETTE
from ..parcellation.clusters import Clusters

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width: float, height: float) -> "Figure":
    """Sizes are in inches."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it frets about a read-only home
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=110, layout="constrained")


def as_png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of missing glyphs
        figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()


def matrix_chart(clusters: Clusters) -> bytes:
    """The matrix before and after reordering, and the Fiedler vector: the thesis's Fig. 7.5."""
    figure = new_figure(10, 3.5)
    before, after, vector = figure.subplots(1, 3)
    n = len(clusters.order)
    for axes, matrix, title in (
        (before, clusters.before, "Similarity of the seeds"),
        (after, clusters.after, "After spectral reordering"),
    ):
        axes.imshow(matrix, cmap="cividis", extent=(0, n, n, 0), interpolation="nearest")
        axes.set_title(title)
    colours = [PALETTE[(label - 1) % len(PALETTE)] for label in clusters.labels[clusters.order]]
    vector.scatter(range(n), clusters.fiedler[clusters.order], c=colours, s=4)
    count = clusters.memberships.shape[1]
    vector.set(
        title=f"{count} clusters" if clusters.structured else "No structure beyond chance",
        xlabel="seeds, reordered",
        ylabel="Fiedler vector",
        yticks=[],
    )
    return as_png(figure)


def census_chart(rows: Sequence[Mapping[str, Any]]) -> bytes:
    """Each kind of site against the weight of the data: Poupon's Fig. 4."""
    figure = new_figure(7, 4)
    axes, (*weighed, plain) = figure.subplots(), rows
    for kind, colour in zip((key for key in plain if key != "alpha"), PALETTE, strict=False):
        counts = [row[kind] for row in weighed]
        axes.semilogx([row["alpha"] for row in weighed], counts, "o-", color=colour, label=kind)
        axes.axhline(plain[kind], color=colour, linestyle=":")
    axes.set(xlabel="alpha (dotted: no regularisation)", ylabel="sites", ylim=(0, None))
    figure.legend(loc="outside right upper", frameon=False)
    return as_png(figure)
