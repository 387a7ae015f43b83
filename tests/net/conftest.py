import pytest

from oceanfs.net.mapping import gateway, gateway_http, upnp
from oceanfs.peers import port_mapper
from testkit.devices import PATIENCE_S


@pytest.fixture
def patient_mapper(monkeypatch):
    """A router that is only slow, on a busy machine, must not pass for one that does not answer."""
    monkeypatch.setattr(gateway, "WAITS_S", (PATIENCE_S,))
    monkeypatch.setattr(upnp, "SEARCH_WAITS_S", (PATIENCE_S,))
    monkeypatch.setattr(gateway_http, "ANSWER_S", PATIENCE_S)
    monkeypatch.setattr(port_mapper, "GIVE_BACK_S", PATIENCE_S)
    monkeypatch.setattr(port_mapper, "FIRST_ANSWER_S", PATIENCE_S)
