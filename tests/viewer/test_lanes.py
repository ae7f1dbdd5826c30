"""Which source each lane of the live view shows."""

import json

from tests.support.pages import run_in_node


def lanes_of(folder, updates):
    """The ids in two lanes after each of these (t, sources). Sources are ids, strongest first; + is significant."""
    messages = [
        {"t": t, "warm": True, "sources": [{"id": int(each), "significant": "+" in each} for each in text.split()]}
        for t, text in updates
    ]
    script = f"""import {{ SourceLanes }} from "./traces.js";
        const lanes = new SourceLanes();
        const ids = (update) => (lanes.assign(update, 2), update.lanes.map((source) => source?.id));
        console.log(JSON.stringify({json.dumps(messages)}.map(ids)));"""
    return run_in_node(folder, script)


def test_a_source_keeps_its_lane_through_changes_of_rank_and_dips(tmp_path):
    steps = [
        (0.0, "4 5 6", [4, 5]),
        (0.1, "+6 4 5", [6, 5]),  # a finding displaces background
        (0.2, "+5 +6 4", [6, 5]),
        (0.3, "+5 7 8", [None, 5]),  # its lane waits for it
        (1.0, "+9 +6 +5", [6, 5]),
        (4.5, "+9 +5", [9, 5]),
        (4.6, "+9 +3 5", [9, 5]),
        (4.7, "+3 +9 5", [9, 3]),  # the strongest source does not wait
    ]
    assert lanes_of(tmp_path, [step[:2] for step in steps]) == [step[2] for step in steps]
