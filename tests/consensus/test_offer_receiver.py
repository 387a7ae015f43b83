from oceanfs.history.roster import Role
from oceanfs.net.messages import NewUpdate
from testkit.simulation.cluster import run_cluster


def test_an_update_is_not_taken_once_its_connection_has_been_ended():
    """A device ends its connections when it follows a new generation, in which such an update could never commit."""

    async def experiment(cluster):
        (writer,), voter = cluster.others, cluster.voters[0]
        tree = writer.workspace.present().tree  # The voter has all of it, so taking the update waits for nothing.
        offer = NewUpdate(writer.ledger.pending[writer.workspace.publisher.submit(tree, tree)])
        (peer := voter.peers.all()[0]).scope.cancel()
        await voter.offer_receiver.take([offer], peer)
        assert offer.update.id not in voter.ledger.pending
        assert await voter.offer_receiver.take([offer], None) == [offer]

    run_cluster([Role.WRITER], 0, experiment)
