"""A company's certificate authority (CA), made with the openssl command: a root and an issuing CA."""

import subprocess
from itertools import count

from msgspec.structs import replace

NAME = "gec.bank.example"
NEW_KEY = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"
AUTHORITY = {"basicConstraints": "critical,CA:TRUE", "keyUsage": "critical,keyCertSign"}


def with_public_name(_, config, name=NAME):
    return replace(config, listen=replace(config.listen, public_url=f"https://{name}"))


class Authority:
    def __init__(self, folder):
        self.folder, self._serials = folder, count(1)
        self.openssl(
            "req", "-x509", *NEW_KEY, "-keyout", "root.key", "-out", "root.pem", "-subj", "/CN=Bank Root"
        )
        self.root = folder / "root.pem"
        constraint = {"nameConstraints": "critical,permitted;DNS:bank.example,permitted;DNS:localhost"}
        self.issuing = self.sign(self.request("issuing"), by="root", days=30, **AUTHORITY, **constraint)
        (folder / "issuing.pem").write_bytes(self.issuing)

    def openssl(self, *words, given=None):
        done = subprocess.run(
            ["openssl", *words], input=given, cwd=self.folder, capture_output=True, timeout=30
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def request(self, name):
        return self.openssl("req", *NEW_KEY, "-keyout", f"{name}.key", "-subj", f"/CN={name}").decode()

    def sign(self, request, *options, by="issuing", days=20, copy="copy", **extensions):
        """Returns a certificate in PEM, with the request's extensions unless others replace them."""
        lines = "".join(f"{name}={value}\n" for name, value in extensions.items())
        (self.folder / "extensions").write_text(f"subjectKeyIdentifier=hash\n{lines}")
        return self.openssl(
            *("x509", "-req", "-CA", f"{by}.pem", "-CAkey", f"{by}.key", "-days", str(days), *options),
            *("-set_serial", str(next(self._serials)), "-copy_extensions", copy, "-extfile", "extensions"),
            given=request.encode(),
        )

    def certify(self, client, **options):
        """Requests, signs and installs a certificate, and returns the kernel's reply."""
        request = client.web_certificate.request(**options)
        return client.web_certificate.install(self.sign(request.pem) + self.issuing)

    def pkcs7(self, chain, form):
        (self.folder / "bundle").write_bytes(chain)
        return self.openssl("crl2pkcs7", "-nocrl", "-certfile", "bundle", "-outform", form)

    def curl(self, https, *options, name=NAME):
        """Fetches the manifest from the loopback port of `https`, and trusts only the root CA."""
        port = https.rpartition(":")[2]
        words = "--cacert", self.root, "--capath", self.folder, "--resolve", f"{name}:{port}:127.0.0.1"
        command = ["curl", "-qfsS", "--noproxy", "*", *words, *options, f"https://{name}:{port}/v1/manifest"]
        return subprocess.run(command, capture_output=True, text=True, timeout=30)
