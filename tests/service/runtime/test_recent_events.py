from service.runtime.recent_events import DECISIONS, RecentEvents


def test_requests_displace_no_decision_and_the_order_is_kept():
    recent = RecentEvents()
    kinds = ["model_adopted", *1000 * ["request_accepted"], "rolled_back", *100 * ["request_refused"]]
    for kind in kinds:
        recent.append({"kind": kind})
    kept = ["model_adopted", *10 * ["request_accepted"], "rolled_back", *10 * ["request_refused"]]
    assert [each["kind"] for each in recent] == kept
    for _ in range(2 * DECISIONS):
        recent.append({"kind": "probing"})
    assert len(list(recent)) == DECISIONS + 20
