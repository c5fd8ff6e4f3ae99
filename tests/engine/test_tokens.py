"""What a checkpoint takes for the same code."""

import subprocess
import sys

import pytest

FILES = {
    "settings.py": """
import threading
RHO, LOCK = 0.5, threading.Lock()
def draw():
    with LOCK:
        return 1.5
def make(scale):
    return lambda: scale
""",
    "main.py": """
import dataclasses
import settings
from settings import draw, make
from daskpanel.engine._tokens import token

class Design:
    size = 2.5
    @staticmethod
    def shift():
        return 3.5

@dataclasses.dataclass
class Point:
    x: float

scaled, point, unused = make(4.5), Point(5.5), 6.5

def experiment(random):
    return settings.RHO + draw() + Design.size + Design.shift() + scaled() + point.x

print(token(experiment))
""",
}


def digest(folder, old="0.0", new="0.0"):
    for name, text in FILES.items():
        (folder / name).write_text(text.replace(old, new))
    return subprocess.check_output([sys.executable, "-B", "main.py"], cwd=folder)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return digest(tmp_path_factory.mktemp("original"))


@pytest.mark.parametrize("number", ["0.5", "1.5", "2.5", "3.5", "4.5", "5.5", "6.5"])
def test_all_that_a_function_uses_counts_and_nothing_else(original, tmp_path, number):
    assert (digest(tmp_path, number, "9.5") == original) == (number == "6.5")
