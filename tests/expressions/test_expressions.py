import math
import pickle

import numpy as np
import pytest
from helpers import close, discrete
from hypothesis import given, settings
from hypothesis import strategies as st

import instar
from instar.evaluation.derivative import derivatives
from instar.evaluation.evaluate import constant, evaluate
from instar.expressions.printing import to_text
from instar.expressions.syntax import parse
from instar.expressions.trees import leaf
from instar.expressions.vocabulary import FUNCTIONS
from instar.model.model import scope_of

MODEL = discrete({"n": {}}, parameters={"x": 0.3, "y": 1.7, "p": [2, 4, 8]})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 ^ 3 * 2", 16),
        ("-2 ^ 2", -4),
        ("2 ** -1", 0.5),
        ("2 ^ 3 ^ 2", 512),
        ("7 // 2 + 7 % 2", 4),
        ("1 < 2 < 3", 1),
        ("3 < 2 < 5", 0),
        ("not 0 and 5", 1),
        ("0 or 0", 0),
        ("true + true", 2),
        ("1 if x > 1 else 2 if x > 0 else 3", 2),
        ("min(3, 1, 2) + max(1, 5)", 6),
        ("clip(7, 0, 2)", 2),
        ("logistic(0)", 0.5),
        ("logistic(-1000)", 0),
        ("cos(pi)", -1),
        ("p[2] / p[0]", 4),
        ("[x, y][1]", 1.7),
        ("interp(3, p, [0, 10, 30])", 5),
        ("interp(99, [0, 1], [5, 6])", 6),
        ("p[9] if x > 1 else 1", 1),
        ("x < 0 and 0 / 0 > 1", 0),
        ("1 +\n 2  # three", 3),
    ],
)
def test_values(text, expected):
    assert constant(MODEL, parse(text)) == close(expected)


def test_nan_never_picks_a_branch():
    with pytest.raises(instar.InputError, match="nan"):
        constant(MODEL, parse("1 if 0 / 0 > 1 else 2"))


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')", "x.__class__", "(lambda: 1)()", "[i for i in p]", "'a'",
        "f'{x}'", "(x := 1)", "x @ y", "p[0:1]", "open(1)", "exp(*p)", "1j", "", "x +", "exp(1, 2)",
        "gamma(2, 3)", "9" * 5000, "-" * 5000 + "1", "(" * 5000 + ")" * 5000, "x\0", "p", "x[0]",
        "normal(0, 1)", "2 * normal(0, 1)", "total(x)", "self.z", "age", "lag(n, n)", "density(n)",
    ],
    ids=lambda text: repr(text[:20]),
)  # fmt: skip
def test_anything_else_is_refused_with_its_place(text):
    with pytest.raises(instar.InputError, match=r"stages\.n\.produces\.n"):
        discrete({"n": {"produces": {"n": text}}}, parameters=MODEL.parameters)


expressions = st.recursive(
    st.sampled_from(["x", "y", "2", "-3", "0.5", "1e-7", "p[1]"]),
    lambda inner: st.one_of(
        st.tuples(
            inner, st.sampled_from(["+", "-", "*", "/", "**", "<", "==", "and", "or", "%"]), inner
        ).map(lambda parts: "({}) {} ({})".format(*parts)),
        st.tuples(st.sampled_from(["-", "not ", "exp"]), inner).map(lambda p: "{}({})".format(*p)),
        st.tuples(inner, inner, inner).map(lambda p: "({}) if ({}) else ({})".format(*p)),
    ),
)


@settings(max_examples=400)
@given(expressions)
def test_printing_reads_back_as_the_same_tree(text):
    assert parse(to_text(parse(text))) is parse(text)


@settings(max_examples=400)
@given(st.text("xyp01.e()[],+-*/^<=' _:ifnotlag\\\n", max_size=20))
def test_arbitrary_text_gives_only_our_errors(text):
    try:
        model = discrete({"n": {"produces": {"n": text}}}, parameters=MODEL.parameters)
    except instar.InputError as error:
        assert error.place and error.remedy
    else:
        assert instar.Model(**model.to_dict()) == model


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x * x + 0.2)" for name, count in FUNCTIONS.items() if count == 1),
        "x ** y",
        "y ** x",
        "x ** x",
        "y / x - x / y",
        "min(x, y) * max(x, 0)",
        "y % x",
        "-x",
        "x * x if x < 1 else y",
        "[x, x * x][1]",
        "interp(x, [0, 1], [x, 3])",
        "interp(0.2, [0, x], [1, 3])",
    ],
)
def test_derivatives_match_differences(text):
    x, bound = leaf("parameter", "x"), scope_of(MODEL).bind(parse(text))

    def at(expression, value):
        return evaluate(expression, {x: np.float64(value), leaf("parameter", "y"): np.float64(1.7)})

    for _ in range(2):
        (slope,) = derivatives([bound], x)
        difference = (at(bound, 0.3 + 1e-6) - at(bound, 0.3 - 1e-6)) / 2e-6
        assert at(slope, 0.3) == close(difference, 1e-7, 1e-8)
        bound = slope


def test_shared_definitions_are_not_expanded_exponentially():
    define = {"d0": "x"} | {f"d{i}": f"(d{i - 1} + d{i - 1}) / 2" for i in range(1, 2000)}
    model = discrete({"n": {"produces": {"n": "d1999"}}}, parameters={"x": 1.5}, define=define)
    assert instar.analyze(model).parameters["x"].sensitivity == close(1)


def test_python_functions_serve_as_rates():
    direct = discrete(
        {"n": {"produces": {"n": lambda q, n: math.exp(q - n)}}}, parameters={"q": 0.5}
    )
    named = discrete(
        {"n": {"produces": {"n": "f(q - n)"}}}, parameters={"q": 0.5}, functions={"f": math.exp}
    )
    for model in (direct, named):
        result = instar.analyze(model, initial=[1])
        assert result.lambda_ == close(math.exp(0.5))
        assert result.parameters["q"].sensitivity == close(math.exp(0.5), 1e-9)
        with pytest.raises(instar.InputError, match="Python function"):
            instar.convert(model)


def test_models_survive_pickling():
    for name in ("fish", "drought", "squirrel"):
        assert pickle.loads(pickle.dumps(instar.example(name))) == instar.example(name)
