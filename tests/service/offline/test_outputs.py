import errno
import io

import pytest

from service.errors import InputError
from service.offline.outputs import writing


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (OSError(errno.ENOSPC, "No space left on device", "out.html"), "No space left on device"),
        (io.UnsupportedOperation("not writable"), "not writable"),
        (TimeoutError(), "TimeoutError"),
    ],
)
def test_a_failed_write_names_its_cause(error, cause):
    with pytest.raises(InputError, match=f"^out.html: cannot be written: {cause}$"), writing("out.html"):
        raise error
