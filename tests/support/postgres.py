"""Runs a private PostgreSQL server, on a Unix socket in a folder that only its user can access."""

import os
import secrets
import shutil
import signal
import subprocess
import tempfile
import tomllib
from contextlib import contextmanager
from ipaddress import ip_address
from pathlib import Path

import msgspec
import psycopg
import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from appliance.dev.provisioning import write_toml
from appliance.runtime.backup import migrate
from appliance.runtime.config import DatabaseSettings, load_config
from attestation.encoding import keys
from tests.support.disks import disk_for_tests
from tests.support.outside import certify, new_authority, write_chain
from tests.support.ports import free_port
from tests.support.tee import now
from tests.support.waiting import wait_for

# It has each character that libpq's password file must escape.
PASSWORD = "a long pass:word\\ of 2 parts"


class Postgres:
    def __init__(self, folder):
        programs = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
        if not programs[-1]:
            (pytest.fail if os.environ.get("CI") else pytest.skip)("PostgreSQL is not installed")
        self.folder, self._programs, self._process = folder, Path(programs[-1]).parent, None
        self.port = None
        # PostgreSQL refuses to run as root.
        self._user = ["--reuid=nobody", "--regid=nogroup", "--clear-groups"] if os.getuid() == 0 else []
        if self._user:
            shutil.chown(folder, "nobody")
        assert (
            self._spawn(
                "initdb", "--auth=trust", "--username=gec", "--no-sync", "--no-locale", "-EUTF8"
            ).wait()
            == 0
        )

    def start(self, *options):
        port = ["-p", str(self.port)] if self.port else []
        self._process = self._spawn("postgres", "-c", "listen_addresses=", "-k", self.folder, *port, *options)
        ready = [self._programs / "pg_isready", "--quiet", "-h", self.folder, "-U", "gec", *port]
        wait_for(lambda: subprocess.run(ready).returncode == 0)

    def start_with_tls(self, address):
        """Also listens on a loopback port, where only TLS with a password is accepted. Writes `authority`."""
        root, key, self.port = new_authority(), ec.generate_private_key(ec.SECP256R1()), free_port()
        self.authority = write_chain(self.folder / "authority.pem", root[0])
        data = self.folder / "data"
        write_chain(data / "server.crt", certify(key.public_key(), "db", root, address=ip_address(address)))
        (data / "server.key").write_text(keys.private_pem(key))
        (data / "server.key").chmod(0o600)
        if self._user:
            shutil.chown(data / "server.key", "nobody")
        (data / "pg_hba.conf").write_text("local all all trust\nhostssl all all 127.0.0.1/32 scram-sha-256\n")
        self.start("-c", "listen_addresses=127.0.0.1", "-c", "ssl=on")
        execute(self.url("postgres"), f"ALTER ROLE gec PASSWORD '{PASSWORD}'")

    def crash(self):
        """Stops the server without a checkpoint, so that the next start replays its write-ahead log."""
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait(30)

    def url(self, name):
        return f"postgresql://gec@/{name}?host={self.folder}" + (f"&port={self.port}" if self.port else "")

    def new_name(self):
        execute(self.url("postgres"), f"CREATE DATABASE {(name := 'log_' + secrets.token_hex(6))}")
        return name

    def new_database(self):
        return DatabaseSettings(self.url(self.new_name()))

    def adopt(self, folder, _):
        """Migrates an enrolled kernel's files to a new database, and returns the new configuration."""
        migrate(config := configure(folder.config, database=self.new_database()), now())
        return config

    def _spawn(self, name, *options):
        command = ["setpriv", *self._user, "--pdeathsig=QUIT", self._programs / name, "-D", "data", *options]
        return subprocess.Popen(
            command, cwd=self.folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )


@contextmanager
def running_postgres(tls_for=None, *, on_disk=False):
    """`tls_for` is the address in the server's certificate, if it is to accept TLS on loopback."""
    with tempfile.TemporaryDirectory(prefix="gec-pg-", dir=disk_for_tests() if on_disk else None) as folder:
        server = Postgres(Path(folder))
        server.start_with_tls(tls_for) if tls_for else server.start()
        try:
            yield server
        finally:
            server.crash()


def execute(url, script):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(script)
        return cursor.fetchall() if cursor.description else None


def configure(path, target=None, **changes):
    """Writes a configuration with changed top-level keys, and loads it."""
    write_toml(
        target or path,
        _without_none(msgspec.to_builtins(tomllib.loads(path.read_text()) | changes, enc_hook=str)),
    )
    return load_config(target or path)


def _without_none(value):
    if isinstance(value, dict):
        return {name: _without_none(each) for name, each in value.items() if each is not None}
    return list(map(_without_none, value)) if isinstance(value, list | tuple) else value
