import os
import subprocess
import sys

import pytest

from tests.conftest import ROOT

# On one core, a child often exits while Arrow's threads are still tidying up.
PROGRAM = """
import os, sys
from pipelines.files.delimited import split_body

os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
statuses = set()
for _ in range(60):
    if not (child := os.fork()):
        split_body(b"a,b\\n1,2\\n", ",", 1, 2)
        sys.exit(2)
    statuses.add(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
print(statuses)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_exiting_just_after_a_read_keeps_the_exit_status():
    found = subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=ROOT, text=True)
    assert found.strip() == "{2}"
