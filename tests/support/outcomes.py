from contextlib import contextmanager

import grpc
import pytest

from attestation.errors import Denied


@contextmanager
def denied(code):
    with pytest.raises(Denied) as caught:
        yield caught
    assert caught.value.code == code


@contextmanager
def status(name, words=""):
    with pytest.raises(grpc.RpcError) as caught:
        yield
    assert caught.value.code().name == name, caught.value.details()
    assert words in caught.value.details()
