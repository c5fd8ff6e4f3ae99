import os
import subprocess
import sys

import pytest

from daskpanel.kernels import _jit


def test_a_kernel_compiles_where_it_cannot_be_cached():
    scope = {}
    exec("def double(value: float) -> float:\n    return 2 * value", scope)  # no file, so no cache folder
    assert _jit.kernel(scope["double"])(2.5) == 5


def test_kernels_agree_on_a_processor_without_wide_vectors(tmp_path):
    program = (
        "import daskpanel as dp\n"
        "panel = dp.simulate.fund_panel(funds=50, months=20)\n"
        "print(dp.one_step(panel, 'ret', 'lag(log(tna))', factors='mktrf', reps=50).tidy()['std_error'][0])"
    )
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    found = [
        float(
            subprocess.run(
                [sys.executable, "-c", program], env=os.environ | extra, capture_output=True, check=True
            ).stdout
        )
        for extra in ({}, generic)
    ]
    assert found[0] == pytest.approx(found[1], rel=1e-10)
