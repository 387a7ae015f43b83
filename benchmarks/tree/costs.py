"""The size of an invalidation, and the time to check its certificate."""

import time
from dataclasses import dataclass

from benchmarks.tree.workloads import prepare, write
from oceanfs.encoding.records import decode, encode
from oceanfs.history.roster import Role
from oceanfs.keys.identity import signature_is_valid
from oceanfs.net.messages import encode_message
from oceanfs.voting.catch_up import abridged
from oceanfs.voting.certificate import Certificate
from testkit.simulation.cluster import Cluster, run_cluster

CHECKS = 500


@dataclass(frozen=True, slots=True)
class Costs:
    """The size of one commit's announcement, and the times taken to check its certificate."""

    invalidation_bytes: int
    """Less its certificate."""
    certificate_bytes: int
    signatures: int
    checks_s: list[float]


def measure_costs() -> Costs:
    return run_cluster([Role.READER], 0, _measure)


async def _measure(cluster: Cluster) -> Costs:
    await prepare(cluster)
    tip = (ledger := cluster.voters[0].ledger).tip
    await write(cluster.voters[0])
    commit, checks_s = ledger.commits.after(tip.number), []
    encoded = encode(commit.certificate)
    for _ in range(CHECKS):
        signature_is_valid.cache_clear()
        begun_s = time.perf_counter()
        assert decode(Certificate, encoded).proves(commit.id, tip)
        checks_s.append(time.perf_counter() - begun_s)
    certificate_bytes, framed_bytes = len(encoded) - 1, 4 + len(encode_message(abridged(commit)))
    return Costs(framed_bytes - certificate_bytes, certificate_bytes, len(commit.certificate.ratifications), checks_s)
