import pytest


@pytest.fixture
def new_machine(new_machine):
    """Every machine here has the default options."""

    def make(*remote):
        machine = new_machine(*remote)
        del machine.options["sync"]
        return machine

    return make


@pytest.fixture
def rows_in_volume(new_machine):
    """What a machine that has never seen the database finds in `t`."""

    def read(name="app.db"):
        replica = new_machine().connect(name=name, mode="ro")
        assert replica.is_intact()
        return replica.column("SELECT x FROM t")

    return read
