"""The `gec init`, `serve` and `measure` commands."""

from typer import Typer

from appliance.cli import options
from appliance.cli.output import reporting

app = Typer()


@app.command()
def init(config: options.Config, as_json: options.Json = False) -> None:
    """
    Create a new kernel's keys and its empty log.

    Creates the signing key in the HSM or the key store, and the attestation key in the TPM. Run `gec enroll`
    next.
    """
    with reporting(as_json) as report:
        from appliance.runtime.config import load_config
        from appliance.runtime.provisioning import initialize

        settings = load_config(config)
        kernel_id = initialize(settings.state, settings.custody, settings.database)
        report.done(
            "The keys are created. Next: gec enroll.",
            kernel_id=kernel_id,
            public_key=settings.state.public_key,
        )


@app.command()
def serve(config: options.Config, as_json: options.Json = False) -> None:
    """
    Run a kernel or a shadow (standby) kernel.

    It runs until it receives SIGINT or SIGTERM.
    """
    with reporting(as_json) as report:
        from appliance.runtime import server
        from appliance.runtime.config import load_config

        server.serve(
            load_config(config),
            lambda at: report.done("The kernel is serving.", grpc=at.grpc, https=at.https),
            on_shadowing=lambda at: report.done(
                "The kernel is following the log as a shadow.", grpc=str(at), shadow=True
            ),
            on_failed=lambda at, causes: report.done(
                "The kernel is running, but not serving, because a component has failed.",
                grpc=at.grpc,
                https=at.https,
                failed=causes,
            ),
        )


@app.command()
def measure(as_json: options.Json = False) -> None:
    """
    Print this release's code measurement, for a trust file.

    This is the reference value that a kernel of this release reports in the TPM's register PCR 14.
    """
    with reporting(as_json) as report:
        from appliance.custody.code import reference_value
        from attestation.records.identity.evidence import CODE_PCR

        report.done(
            "A kernel of this release reports these PCR values:",
            pcrs={str(CODE_PCR): reference_value().hex()},
        )
