"""Tests that an error which a PKCS#11 module leaves in OpenSSL's queue does not make a CA file fail."""

import ssl

import pkcs11
import pytest

from appliance.host.tls import client_context
from appliance.identity.tls import TlsIdentity
from attestation.errors import Malformed
from tests.support.authority import Authority


def server_context(path):
    return TlsIdentity.generate("localhost").server_context([path])


@pytest.mark.parametrize("load", [client_context, server_context])
def test_a_ca_file_loads_right_after_the_hsm_module(token, tmp_path, load):
    ca, path = Authority(tmp_path), tmp_path / "authorities"
    both = ssl.PEM_cert_to_DER_cert(ca.root.read_text()) + ca.issuing
    path.write_bytes(both)
    pkcs11.lib(str(token.module)).reinitialize()
    assert len(load(path).get_ca_certs()) == 2
    path.write_bytes(both + ssl.DER_cert_to_PEM_cert(b"\x30\x03\x02\x01\x01").encode())
    with pytest.raises(Malformed, match="authorities"):
        load(path)
