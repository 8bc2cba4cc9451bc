"""The benchmark's rival: an exactly-once Quix Streams application that only counts votes.

It keeps each vehicle's reports, votes on its label, regroups by cluster, and publishes each
cluster's members. It runs in an environment of its own. Arguments: servers, app id, state folder.
"""

import sys
from collections import Counter

from quixstreams import Application


def vote(row, state):
    reports = [*state.get("reports", [])[-999:], (row["label"], row["confidence"])]
    state.set("reports", reports)
    votes = Counter()
    for label, confidence in reports:
        votes[label] += confidence
    return row | {"label": votes.most_common(1)[0][0]}


def regroup(vehicle, state):
    members = state.get("members", {})
    members[vehicle["object_id"]] = {key: vehicle[key] for key in ("label", "lat", "lon")}
    state.set("members", members)
    return {"cluster_id": vehicle["cluster_id"], "members": members, "time": vehicle["time"]}


def main(servers, app_id, folder):
    application = Application(
        servers,
        consumer_group=app_id,
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        commit_interval=0.2,
        state_dir=folder,
    )
    rows = application.dataframe(application.topic(f"{app_id}.reports"))
    clusters = rows.apply(vote, stateful=True).group_by("cluster_id").apply(regroup, stateful=True)
    clusters.to_topic(application.topic(f"{app_id}.classifications"))
    application.run()


if __name__ == "__main__":
    main(*sys.argv[1:])
