"""A report: one HTML file that needs nothing else."""

import base64
import io
from collections.abc import Sequence
from typing import Any

from daskpanel._version import __version__
from daskpanel.results._summary import Summary, render


class Section:
    """A heading with paragraphs, summaries and figures, in the order that they are added."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.parts: list[tuple[str, str, str]] = []

    def text(self, paragraph: str) -> None:
        self.parts.append(("text", paragraph, ""))

    def summary(self, summary: Summary) -> None:
        self.parts.append(("summary", summary._repr_html_(), ""))

    def folded(self, label: str, summaries: Sequence[Summary]) -> None:
        """Summaries that stay hidden until the reader opens them."""
        self.parts.append(("folded", "".join(summary._repr_html_() for summary in summaries), label))

    def figure(self, figure: Any, caption: str) -> None:
        from matplotlib import pyplot

        image = io.BytesIO()
        figure.savefig(image, format="svg", metadata={"Date": None})
        pyplot.close(figure)
        self.parts.append(("figure", base64.b64encode(image.getvalue()).decode(), caption))


def report_html(title: str, sections: Sequence[Section], opening: str = "") -> str:
    return render("report.html", title=title, opening=opening, sections=sections, version=__version__)
