import pytest

from tests.support.receiver import Receiver


@pytest.fixture(scope="module")
def endpoint():
    with Receiver() as receiver:
        yield receiver
