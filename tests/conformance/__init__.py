"""Every word of the model file, against every question and engine.

Each pair is right, or is refused by name. `catalogue` has the words, `questions` compares Instar's
answers with those of `reference`, and `refusals` lists the pairs that have no answer.

To add a word, put it in the catalogue and run `python -m conformance.table` in `tests`.
"""
