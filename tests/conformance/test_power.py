"""The tests of chance can fail: each notices an engine that misreads one word of its model."""

import json

import pytest

from conformance import chance, questions
from conformance.catalogue import CASES
from conformance.pairs import judge

pytestmark = pytest.mark.long

SPAWN = '"spawn": {'
# A case, a question, and what the engine is given in place of what the model says.
MISREADINGS = [
    ("continuous: event with a litter, exact", "leap", SPAWN, SPAWN + '"becomes": {"adult": 1}, '),
    ("continuous: event with a litter, exact", "exact", '"exact"', '"poisson"'),
    ("continuous: arrival in a distribution, normal", "exact", "normal", "lognormal"),
    ("continuous: arrival in a distribution, lognormal", "exact", "lognormal", "normal"),
    ("continuous: diffusion alone", "exact", '{"z": 0.25}', '{"z": 0}'),
    ("continuous: diffusion alone", "exact", '{"z": 0.25}', '{"z": 0.125}'),
    ("continuous: duration fixed", "exact", '"duration": "1"', '"duration": "exponential(mean=1)"'),
    ("discrete: immigration into a kernel", "individuals", '"rate": "area"', '"rate": "2 * area"'),
    ("discrete: eviction, lose", "individuals", '"lose"', '"nearest"'),
    ("discrete: eviction, truncate", "individuals", '"truncate"', '"nearest"'),
    ("discrete: litter, dispersion", "individuals", '"dispersion": 0.8', '"dispersion": 1.6'),
    ("discrete: litter, bernoulli", "individuals", '"bernoulli"', '"poisson"'),
    ("discrete: input with autocorrelation", "weather", ": 0.8}", ": 0.7}"),
]


@pytest.mark.parametrize(("name", "question", "written", "misread"), MISREADINGS)
def test_a_misreading_is_noticed(name, question, written, misread, monkeypatch):
    def run(table, case, **options):
        changed = json.loads(json.dumps(table).replace(written, misread))
        assert changed != table
        return questions.run(changed, case, **options)

    monkeypatch.setattr(chance, "run", run)
    with pytest.raises(AssertionError, match="should be|another distribution"):
        judge(CASES[name], question)
