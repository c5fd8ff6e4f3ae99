"""Finds the examples in a Markdown text, and compares what they show with what they give."""

import difflib
import io
import re
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from PIL import Image

from docs.builder.session import Session, check_calls

_EXAMPLE = re.compile(
    r"^<!-- setup\n(?P<setup>(?s:.*?))^-->\n"
    r"|^````(?s:.*?)^````\n"  # Markdown that is itself an example
    r"|^```(?P<language>.*)\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n*```output\n(?P<shown>(?s:.*?))^```\n)?"
    r"(?:\n*!\[(?P<caption>[^\]]*)\]\((?P<picture>[^)]+)\)\n)?",
    re.MULTILINE,
)
_NUMBER = re.compile(r"(-?\d[\d,]*\.\d+(?:e[-+]?\d+)?)")
_ROUNDING_NOISE = 1e-9
_STORED_WIDTH, _STORED_COLOURS = 780, 48


class ExampleError(Exception):
    """An example failed."""


@dataclass(frozen=True)
class Example:
    """A block that has run. `output` and `image` are what it gave; `found` has what the text showed."""

    found: re.Match[str]
    output: str
    image: bytes | None

    def markdown(self, picture: str | None) -> str:
        text = f"```{self.found['language']}\n{self.found['code']}```\n"
        if self.output:
            text += f"\n```output\n{self.output}\n```\n"
        if picture:
            text += f"\n![{self.found['caption'] or 'The figure that this code draws.'}]({picture})\n"
        return text


@dataclass(frozen=True)
class Run:
    text: str
    examples: list[Example]

    def markdown(self, pictures: list[str | None]) -> str:
        """The text with today's outputs, and with each example's picture at the given address."""
        text = self.text
        for example, picture in reversed(list(zip(self.examples, pictures, strict=True))):
            text = text[: example.found.start()] + example.markdown(picture) + text[example.found.end() :]
        return text

    def write(self, path: Path) -> None:
        pictures = [example.found["picture"] for example in self.examples]
        path.write_text(self.markdown(pictures), "utf-8")
        for example, picture in zip(self.examples, pictures, strict=True):
            if picture and example.image:
                (path.parent / picture).parent.mkdir(exist_ok=True)
                _small(example.image).save(path.parent / picture, optimize=True)

    def stale(self, folder: Path) -> Iterator[str]:
        for example in self.examples:
            shown, picture = example.found["shown"] or "", example.found["picture"]
            if not agree(shown, example.output):
                changes = difflib.ndiff(shown.splitlines(), example.output.splitlines())
                yield f"line {_line(example.found)} shows another output; use --write\n" + "\n".join(changes)
            if picture and not (folder / picture).exists():
                yield f"{picture} is missing; use --write"


def execute(text: str, data: Path) -> Run:
    """Run a text's examples in order, in one scope and in a scratch folder with a copy of `data`."""
    examples = []
    with Session(data) as session:
        for found in _EXAMPLE.finditer(text):
            code, language = found["code"], found["language"]
            try:
                if found["setup"]:
                    session.python(found["setup"])
                elif language == "py":
                    check_calls(code)
                elif language == "python":
                    examples.append(Example(found, *session.python(code)))
                elif language == "sh" and code.startswith("daskpanel "):
                    examples.append(Example(found, session.shell(code), None))
            except (Exception, SystemExit) as error:
                cause = "".join(traceback.format_exception(error, limit=-3))
                raise ExampleError(f"line {_line(found)} fails\n{code or found['setup']}{cause}") from error
            if language == "python" and found["picture"] and examples[-1].image is None:
                raise ExampleError(f"line {_line(found)} draws nothing for {found['picture']}")
    return Run(text, examples)


def agree(shown: str, made: str) -> bool:
    """Whether two outputs differ only in spacing, and by one in a decimal's last digit, as processors do."""
    ours, theirs = _NUMBER.split(shown), _NUMBER.split(made)
    return (
        len(ours) == len(theirs)
        and all(a.split() == b.split() for a, b in zip(ours[::2], theirs[::2], strict=True))
        and all(_near(a, b) for a, b in zip(ours[1::2], theirs[1::2], strict=True))
    )


def _near(shown: str, made: str) -> bool:
    mantissa, _, exponent = shown.partition("e")
    last_digit = 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))
    gap = abs(float(shown.replace(",", "")) - float(made.replace(",", "")))
    return gap <= max(1.5 * last_digit, _ROUNDING_NOISE)


def _line(found: re.Match[str]) -> int:
    return found.string.count("\n", 0, found.start()) + 1


def _small(image: bytes) -> Image.Image:
    """The copy that is committed, for readers of the Markdown. The site draws its own."""
    picture = Image.open(io.BytesIO(image)).convert("RGB")
    picture.thumbnail((_STORED_WIDTH, 3 * _STORED_WIDTH), Image.Resampling.LANCZOS)
    return picture.quantize(_STORED_COLOURS, Image.Quantize.MAXCOVERAGE)
