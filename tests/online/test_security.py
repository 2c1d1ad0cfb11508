import logging

import pytest

import rto
from rto.online import certificates
from tests.loop.toys import blender
from tests.online.dcs import PASSWORD, node

pytestmark = pytest.mark.usefixtures("no_waiting")


def secured(dcs, pinned="server", **options):
    files = {"certificate": "client.der", "private_key": "client.pem", "server_certificate": f"{pinned}.der"}
    files = {option: dcs.folder / name for option, name in files.items()}
    return rto.Loop(blender(), plant=rto.OpcUaPlant(**dcs.options(**{"mode": "closed", **files, **options})))


@pytest.mark.parametrize("options", [{}, {"security": "sign"}, {"policy": "Aes256Sha256RsaPss"}], ids=str)
def test_the_loop_closes_over_a_secure_channel(dcs, options):
    modes = []

    def look(_):
        modes.extend(client.processor._connection.security_policy.Mode.name for client in dcs._server.bserver.clients)

    secured(dcs, **options).run(1, progress=look)
    assert dcs["u.SP"] == pytest.approx(8) and modes[-1] == ("Sign" if "security" in options else "SignAndEncrypt")


def test_a_server_with_another_certificate_is_refused(dcs):
    shown = certificates.thumbprint((dcs.folder / "server.der").read_bytes())
    with pytest.raises(rto.InputError, match=f"not the one in .*stranger.der.*{shown}"):
        secured(dcs, "stranger").run(1)
    assert dcs.received == []


def test_a_password_reaches_no_file_log_or_message(dcs, tmp_path, monkeypatch, caplog):
    with pytest.raises(rto.InputError, match="RTO_OPCUA_PASSWORD"):
        secured(dcs, user="rto").run(1)
    monkeypatch.setenv("RTO_OPCUA_PASSWORD", PASSWORD + "-mistyped")
    with pytest.raises(rto.InputError, match="BadUserAccessDenied") as refusal:
        secured(dcs, user="rto").run(1)
    monkeypatch.setenv("RTO_OPCUA_PASSWORD", PASSWORD)
    with caplog.at_level(logging.DEBUG, "asyncua.client"):
        loop = secured(dcs, user="rto")
        loop.run(1, out=tmp_path)
    assert dcs["u.SP"] == pytest.approx(8) and caplog.text
    texts = [caplog.text, str(refusal.value), repr(loop.plant), *(f.read_text("utf-8") for f in tmp_path.iterdir())]
    assert not any(PASSWORD in text for text in texts)


def test_a_key_can_have_a_password_and_is_never_replaced(dcs, tmp_path, monkeypatch):
    files = {"certificate": tmp_path / "own.pem", "private_key": tmp_path / "own.key"}
    certificates.make(*files.values(), "open sesame")
    with pytest.raises(rto.InputError, match="RTO_OPCUA_KEY_PASSWORD"):
        secured(dcs, **files).run(1)
    monkeypatch.setenv("RTO_OPCUA_KEY_PASSWORD", "open sesame")
    assert secured(dcs, **files).run(1).counts["implemented"] == 1
    with pytest.raises(rto.InputError, match="exists"):
        certificates.make(*files.values(), None)


def test_writing_or_logging_in_unencrypted_to_another_host_must_be_asked_for():
    """Building a plant opens no socket and looks up no name."""
    nodes = "opc.tcp://dcs.invalid", {"y": node("y")}, {"u": node("u")}
    signed = {"security": "sign", "certificate": "a", "private_key": "b", "server_certificate": "c"}
    for options in ({"mode": "closed"}, {"user": "rto"}, {"mode": "closed", **signed}):
        with pytest.raises(rto.InputError, match="allow_unencrypted"):
            rto.OpcUaPlant(*nodes, **options)
        rto.OpcUaPlant(*nodes, **options, allow_unencrypted=True)
    assert rto.OpcUaPlant(*nodes).advisory


def test_a_password_in_the_url_is_refused_and_not_repeated():
    with pytest.raises(rto.InputError, match="RTO_OPCUA_PASSWORD") as refusal:
        rto.OpcUaPlant(f"opc.tcp://rto:{PASSWORD}@127.0.0.1:1", {"y": node("y")})
    assert PASSWORD not in str(refusal.value)
