"""Each function, in each way that an expression is computed, against SymPy."""

import ctypes

import numpy as np
import pytest
import sympy

from softgauge.equations.columns import Columns
from softgauge.equations.derivatives import jacobian
from softgauge.equations.graph import evaluate, symbols
from softgauge.equations.native import compile_routines
from softgauge.equations.parser import parse_expression
from softgauge.equations.tape import Tape


@pytest.mark.parametrize("name", ["sinh", "cosh", "asin", "acos", "erf", "erfc"])
def test_its_value_and_slope(name):
    expression, exact = parse_expression(f"{name}(x / 2)"), sympy.sympify(f"{name}(x / 2)")
    roots = [expression, jacobian([expression], ["x"])[0][0]]
    routine = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(compile_routines([dict(enumerate(roots, 1))], {"x": 0}, 1)[0])
    for x in np.random.default_rng(0).uniform(-1.9, 1.9, 5):
        right = pytest.approx([float(form.subs("x", x)) for form in (exact, exact.diff("x"))], rel=1e-12)
        routine((memory := np.array([x, 0.0, 0.0])).ctypes.data)
        assert list(memory[1:]) == right
        assert [evaluate(root, {"x": x}) for root in roots] == right
        assert list(Tape(roots, {"x": 0})(np.array([x]))) == right
        assert list(Columns(roots, ["x"], {})([x], 1)[:, 0]) == right


def test_a_model_may_still_have_such_a_word_as_a_name():
    assert symbols(parse_expression("erf * erf(cosh)")) == ["erf", "cosh"]
