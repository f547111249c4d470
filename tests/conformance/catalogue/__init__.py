"""The words, each as a change to one small life cycle of `young` and `adult`. Start with `word`."""

from conformance.catalogue import continuous, discrete, surroundings
from conformance.catalogue.word import Case

WORDS = [*discrete.WORDS, *continuous.WORDS, *surroundings.WORDS]
CASES = {case.name: case for case in (Case([word]) for word in WORDS)}

# Each family of words, with the names of its cases. The first stands for all in slow questions.
FAMILIES = {}
for name, case in CASES.items():
    FAMILIES.setdefault((case.time, case.words[0].family), []).append(name)
