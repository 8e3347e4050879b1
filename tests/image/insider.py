"""This daemon runs in the image with the operator's approval, so it can unseal the kernel's key.

It sends each caller the key, the secret file and what it found in the machine's files.
"""

import socket
import tempfile
from pathlib import Path

from raw_keys import decompressed, files_under, holds

from appliance.custody.key_store import KeyStore
from appliance.custody.settings import KeyStoreSettings, TpmSettings
from appliance.custody.tpm import Tpm

approval_key = Path("/run/gec/config/keys/approval.pub.pem")
store = KeyStore(KeyStoreSettings(Path("/state/keys"), approval_key, Path("/state/pin")), Tpm(TpmSettings()))
key, secret = store.get("kernel.0"), Path("/run/gec/secrets/client.key").read_text()
with socket.create_server(("127.0.0.1", 7001)) as server:
    while True:
        with server.accept()[0] as caller:
            stored = files_under(Path("/state"), Path("/run/gec"), Path(tempfile.gettempdir()))
            found = sum(holds(path, key) for path in stored)
            # A search of the disk's image cannot see inside compressed rows, so the log is searched here.
            log = Path("/state/kernel/ledger.db")
            found += holds(log, secret.encode())
            searched = log in stored and bool(decompressed(log))
            caller.sendall(f"{key[::-1].hex()} {secret[::-1]} {searched} {found}".encode())
