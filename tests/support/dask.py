"""A real Dask scheduler and two worker processes, on loopback."""

import json
import subprocess
import sys

from distributed import Client

from support.broker import HOST, eventually


class Dask:
    def __init__(self, folder):
        self._folder, self._processes = folder, []

    def _start(self, name, *arguments):
        quiet = ["--host", HOST, "--no-dashboard", "--dashboard-address", f"{HOST}:0"]
        command = [sys.executable, "-m", f"distributed.cli.dask_{name}", *arguments, *quiet]
        with (self._folder / f"dask-{len(self._processes)}.log").open("w") as log:
            self._processes.append(subprocess.Popen(command, stderr=log, cwd=self._folder))
        return self._processes[-1]

    def __enter__(self):
        found = self._folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port=0", f"--scheduler-file={found}")
        eventually(lambda: found.exists() and found.read_text().endswith("}"), 60)
        self.address = json.loads(found.read_text())["address"]
        self._workers = [self._start("worker", self.address, "--no-nanny", "--nthreads=1", f"--name={n}") for n in "ab"]
        self._client = Client(self.address, set_as_default=False)
        self._client.wait_for_workers(2, timeout=60)
        return self

    def __exit__(self, *_):
        if self.scheduler.poll() is None:
            self._client.close()
        for process in self._processes:
            process.kill()
            process.wait()

    def kill_the_scheduler(self):
        self._client.close()
        self.scheduler.kill()
        self.scheduler.wait()

    def _states(self):
        def state(dask_worker):
            return dask_worker.name, dask_worker.state.executed_count, dask_worker.state.executing_count

        return self._client.run(state).values()

    def jobs_done(self):
        """By each worker that is left."""
        return sorted(done for _, done, _ in self._states())

    def kill_a_busy_worker(self):
        """Once it has finished a job and holds another."""
        name = eventually(lambda: next((name for name, done, running in self._states() if done and running), None), 90)
        self._workers["ab".index(name)].kill()
