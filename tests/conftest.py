import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="module")
def one_thread():
    """On a busy machine, waiting threads make these small problems a hundred times slower."""
    with threadpool_limits(1):
        yield
