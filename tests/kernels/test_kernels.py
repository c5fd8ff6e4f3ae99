from daskpanel.kernels import _jit


def test_a_kernel_compiles_where_it_cannot_be_cached():
    scope = {}
    exec("def double(value: float) -> float:\n    return 2 * value", scope)  # no file, so no cache folder
    assert _jit.kernel(scope["double"])(2.5) == 5
