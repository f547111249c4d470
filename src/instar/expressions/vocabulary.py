"""The words of the expression language."""

OPERATORS = {
    "add": "+", "sub": "-", "mul": "*", "div": "/", "floordiv": "//", "mod": "%", "pow": "**",
    "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!=", "and": "and", "or": "or",
}  # fmt: skip
COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})

_UNARY = (
    "exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "sin", "cos", "tan", "asin",
    "acos", "atan", "sinh", "cosh", "tanh", "logistic", "logit", "erf", "floor", "ceil", "round",
)  # fmt: skip
FUNCTIONS = {**dict.fromkeys(_UNARY, 1), "min": 2, "max": 2, "clip": 3, "interp": 3}
"""Mathematical functions and their numbers of arguments; min and max also take more."""

STAGE_FUNCTIONS = ("total", "density", "entries", "deaths")

RESERVED = frozenset(
    {"t", "pi", "inf", "true", "false", "age", "progress", "self", "rate", "litter", *FUNCTIONS}
)
"""Names that a model may not use. The other functions are only recognised when called, which
leaves `beta`, `gamma` and `total` free."""

POPULATION = ("count", "total", "density", "entries", "deaths")
"""Operations of bound expressions that read the state of the population."""
CHANGING = (*POPULATION, "time", "variable", "input", "lag")
"""Operations of bound expressions whose value can change during a run."""
