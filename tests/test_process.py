"""The settings that our own processes give themselves."""

import gc
import os
import platform
import subprocess
import sys

import pytest

from steer_pl._process import importing

FAULTS = """
import resource, sys
from steer_pl._process import tune_process
if sys.argv[1] == "tuned":
    tune_process()
bytearray(40 << 20)
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
for _ in range(10):
    bytearray(40 << 20)
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


def page_faults(kind, **settings):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC")}
    return int(subprocess.check_output([sys.executable, "-c", FAULTS, kind], env=environment | settings))


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is tuned")
def test_freed_arrays_are_reused_unless_the_user_has_set_the_allocator():
    plain = page_faults("plain")
    assert page_faults("tuned") < plain / 10
    assert page_faults("tuned", MALLOC_MMAP_THRESHOLD_="1000000") > plain / 2


def test_garbage_is_collected_again_after_an_import_that_failed():
    with pytest.raises(ImportError), importing():
        assert not gc.isenabled()
        raise ImportError
    assert gc.isenabled()
