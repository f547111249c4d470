from conformance import table


def test_the_manual_says_what_the_suite_checks():
    written = table.PAGE.read_text(encoding="utf-8")
    assert written == table.page(), "run `python -m conformance.table` in tests"
