import shutil
from itertools import count
from types import SimpleNamespace

import pytest

from tests.support.deployer import Deployer
from tests.support.guest import write_values


@pytest.fixture
def deployer(tmp_path, manufactured_tpm):
    """Returns an operator who has configured and trusts an image that `booted` can start."""
    made = Deployer(tmp_path)
    manufactured_tpm(tmp_path / "vm/tpm")
    made.values = write_values(tmp_path / "values.json")
    made.trust(made.configure(made.values))
    return made


@pytest.fixture
def new_machine(deployer, manufactured_tpm):
    """Returns a function that makes a machine with the deployer's configuration disk and another TPM."""
    numbers = count(1)

    def make():
        path = deployer.path / f"machine-{(number := next(numbers))}"
        manufactured_tpm(path / "vm/tpm", number)
        shutil.copy(deployer.path / "config.img", path)
        return SimpleNamespace(path=path)

    return make
