"""CI runs the long tests in shares, which must leave none of them out."""

import pytest
from conftest import outside_share


def test_each_long_test_is_in_one_share():
    tests = range(49)
    shares = [set(tests) - set(outside_share(tests, f"{number}/6")) for number in range(1, 7)]
    assert sorted(test for share in shares for test in share) == list(tests)
    assert {len(share) for share in shares} == {8, 9}
    assert outside_share(tests, "1/1") == []


@pytest.mark.parametrize("share", ["0/6", "7/6", "2", "all"])
def test_a_share_that_does_not_exist_is_refused(share):
    with pytest.raises(pytest.UsageError, match="like 2/6"):
        outside_share([], share)
