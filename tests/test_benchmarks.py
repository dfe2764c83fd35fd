"""The benchmarks that take parts out of the scan reach into it, and would rot unseen."""

import pytest

from benchmarks import scan_details, scan_parts


@pytest.mark.parametrize("name", scan_details.PARTS)
def test_each_smaller_part_is_there_to_be_taken_out(name):
    removal = scan_details.PARTS[name].removed()
    before = getattr(removal.getter(), removal.attribute)
    with removal:
        assert getattr(removal.getter(), removal.attribute) is not before


def test_taking_out_a_main_part_changes_a_verdict():
    rejected = scan_parts.one_draw("a crossover", 0)
    assert rejected["nothing"] and not rejected["crossovers"]
