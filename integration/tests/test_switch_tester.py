"""Every match and action case of Ryu's switch tester that Open vSwitch passes, it passes behind flowproof too."""

from functools import partial

import pytest

from lab.switch_tester import all_cases, is_table_miss, run_cases, sample

# The whole set is divided among the workers.
PARTS = 8


def compare(lab, cases):
    direct = lab.apart(partial(run_cases, cases=cases, proxied=False))
    passing = [case for case in cases if case["description"] in direct.passed()]
    assert {is_table_miss(case) for case in passing} == {False, True}, "one kind of case never passes directly"
    # The cases that Open vSwitch fails are run too, since they must raise no alarm either.
    proxied = lab.apart(partial(run_cases, cases=cases, proxied=True))
    lab.report(f"directly: {direct}")
    lab.report(f"through flowproof: {proxied}")
    failed = [f"{name}: {proxied.results[name]}" for name in sorted(direct.passed() - proxied.passed())]
    assert not failed and not proxied.alerts, "\n".join([*failed, *map(str, proxied.alerts)])


def test_a_sample_of_the_cases(lab):
    compare(lab, sample(seed=1, table_misses=6, others=40))


@pytest.mark.long
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("part", range(PARTS))
def test_all_the_cases(lab, part):
    compare(lab, all_cases()[part::PARTS])
