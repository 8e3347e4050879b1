"""Lists every gRPC method in the wire contract, by name."""

import importlib

from tests.support.manual import DOCS

METHODS = {
    method.name: method
    for path in sorted((DOCS.parent / "proto").rglob("*.proto"))
    for service in importlib.import_module(
        f"appliance.wire.{path.stem}_pb2"
    ).DESCRIPTOR.services_by_name.values()
    for method in service.methods
}
