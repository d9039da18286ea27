"""`QUOTES FINISHED OUT`: kill a run at each of its writes in turn, leaving a store for each.

The runs are forks of one process and copy their fits from a finished store, so that they are quick.
"""

import itertools
import os
import signal
import sys
from pathlib import Path

import pyarrow as pa

from pipelines.nightly import workers
from pipelines.store.folder import Store
from tests.pipelines.nightly.desk import update_store


def run(quotes, finished, store, fatal):
    steps = itertools.count()

    def deadly(function):
        def call(*arguments, **options):
            if next(steps) == fatal:
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*arguments, **options)

        return call

    def copy(job):
        days = job.quotes["date"].dt.strftime("%Y-%m-%d").unique()
        return pa.concat_tables(map(Store.open(finished).read, days))

    workers.fit = deadly(copy)
    os.fsync, os.rmdir = deadly(os.fsync), deadly(os.rmdir)
    update_store(quotes, store, chunk=4)


if __name__ == "__main__":
    quotes, finished, out = map(Path, sys.argv[1:])
    for fatal in itertools.count():
        if (child := os.fork()) == 0:
            run(quotes, finished, out / str(fatal), fatal)
            os._exit(0)
        if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            sys.exit(code)
