"""Every fault once, in a seeded order. benchmarks/faults.py draws hundreds."""

import random

import pytest

from tests.support.faults import FAULTS, Campaign
from tests.support.tools import require_namespaces

ORDER = random.Random(0).sample(FAULTS, len(FAULTS))


@pytest.mark.parametrize("part", range(3))
def test_faults_leave_the_result_and_the_stored_runs_as_they_are(new_cluster, tmp_path, part):
    cluster = new_cluster(own_postgres=True, coordinators=2, silence_seconds=5, lease_seconds=5)
    require_namespaces()
    for _ in range(2):
        cluster.add_worker(2, linked=True)
    campaign = Campaign(cluster, tmp_path, random.Random(part), runs=2000)
    for fault in ORDER[part::3]:
        campaign.strike(fault)
    for disturbed, calm, _ in campaign.finish():
        assert disturbed == calm
        assert calm.runs.failed > 0
