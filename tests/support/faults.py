from contextlib import contextmanager

import pytest

from attestation.errors import Unavailable


def fail(*_):
    raise Unavailable("an injected fault")


@contextmanager
def patched(owner, name, stand_in):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, stand_in)
        yield
