import pytest

from service.mqtt.leases import Leases


def test_the_later_instance_wins_even_with_a_slow_clock_and_only_for_its_own_loops():
    old, new = Leases("old", rank=900, duration=15), Leases("new", rank=5, duration=15)
    new.hear(0, old.payload(["a", "b"]))
    old.hear(0, new.payload(["a"]))
    assert (old.owner("a"), old.owner("b"), new.owner("a")) == ("new", None, None)
    assert not old.expire(14)
    assert old.expire(15)
    old.hear(99, new.payload(["a"]), retained=True)
    assert old.owner("a") is None


def test_instances_that_start_together_agree_on_one_owner():
    one, other = Leases("same", rank=1, duration=15), Leases("same", rank=1, duration=15)
    for lease in (one.payload(["a"]), other.payload(["a"])):
        one.hear(0, lease)
        other.hear(0, lease)
    assert {one.owner("a"), other.owner("a")} == {None, "same"}


@pytest.mark.parametrize(
    "junk", [b"", b"[]", b"\xff", b'{"run":1,"instance":1,"rank":"9","loops":["a"]}', b'{"loops":[[]]}']
)
def test_junk_is_no_claim(junk):
    leases = Leases("one", rank=1, duration=15)
    leases.payload(["a"])
    assert not leases.hear(0, junk)
    assert leases.owner("a") is None
