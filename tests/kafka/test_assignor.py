from hypothesis import given
from hypothesis import strategies as st

from forceagg.kafka.runtime.assignor import balance


@given(
    st.integers(1, 12),
    st.dictionaries(st.text(max_size=2), st.lists(st.integers(0, 14)), min_size=1),
)
def test_assignments_are_whole_even_and_stable_whatever_members_own(partitions, owned):
    assignment = balance(partitions, owned)
    sizes = [len(own) for own in assignment.values()]
    assert sorted(number for own in assignment.values() for number in own) == list(
        range(partitions)
    )
    assert max(sizes) - min(sizes) <= 1
    assert balance(partitions, assignment) == {
        member: sorted(own) for member, own in assignment.items()
    }


def test_a_newcomer_takes_only_its_share():
    assert balance(4, {"a": [0, 3], "b": [1, 2], "c": []}) == {"a": [0, 3], "b": [1], "c": [2]}
