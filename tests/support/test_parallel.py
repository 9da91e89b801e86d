from concurrent.futures import Future

import pytest

from fluidlib._support.parallel import submitted


class Idle:
    """An executor that never gets round to its tasks."""

    def __init__(self):
        self.futures = []

    def submit(self, function, *arguments):
        self.futures.append(Future())
        return self.futures[-1]


def test_leaving_early_cancels_what_waits():
    executor = Idle()
    with pytest.raises(KeyboardInterrupt), submitted(abs, [1, 2, 3], executor):
        raise KeyboardInterrupt
    assert [future.cancelled() for future in executor.futures] == [True] * 3
