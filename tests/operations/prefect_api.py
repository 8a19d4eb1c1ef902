"""A Prefect server on loopback, and what it holds, through its REST interface."""

import json
import os
import shutil
import sqlite3
from contextlib import ExitStack, closing

import httpx
from operations.processes import PATIENCE_SECONDS, free_port, running, wait_for

PAGE = 200
IDLE_SERVICES = "CANCELLATION_CLEANUP EVENT_PERSISTER FOREMAN LATE_RUNS PAUSE_EXPIRATIONS TRIGGERS"
"""No test needs them, and they would take a share of a core."""


class Api:
    def __init__(self, home):
        self.home, self._port, self._running = home, free_port(), ExitStack()
        self.url, self.program = f"http://127.0.0.1:{self._port}/api", None
        self._env = os.environ | {
            "PREFECT_HOME": str(home),
            "PREFECT_SERVER_SERVICES_SCHEDULER_RECENT_DEPLOYMENTS_LOOP_SECONDS": "2",
        }
        for name in IDLE_SERVICES.split():
            self._env[f"PREFECT_SERVER_SERVICES_{name}_ENABLED"] = "false"
        self._http = httpx.Client(timeout=PATIENCE_SECONDS, headers={"Connection": "close"})

    def start(self):
        command = "prefect", "server", "start", "--host", "127.0.0.1", "--port", self._port
        self.program = self._running.enter_context(running(self.home, *command, env=self._env))
        wait_for(self.is_up, self.program)

    def close(self):
        """As `kill -9` does. It can be started again."""
        self._running.close()

    def copy_database(self, home):
        home.mkdir()
        shutil.copy(self.home / "memo_store.toml", home)
        with closing(sqlite3.connect(self.home / "prefect.db")) as database:
            database.execute("VACUUM INTO ?", [str(home / "prefect.db")])

    def is_up(self):
        try:
            return self._http.get(f"{self.url}/health").is_success
        except httpx.TransportError:
            return False

    def post(self, path, **body):
        response = self._http.post(f"{self.url}/{path}", json=body)
        return response.raise_for_status().json()

    def find(self, kind, **body):
        """All pages."""
        found = []
        while len(page := self.post(f"{kind}/filter", offset=len(found), **body)) == PAGE:
            found += page
        return found + page

    def runs(self, out, state=None):
        """The flow runs on an OUT, oldest first."""
        wanted = {"state": {"type": {"any_": [state]}}} if state else None
        runs = self.find("flow_runs", flow_runs=wanted, sort="EXPECTED_START_TIME_ASC")
        return [run for run in runs if run["parameters"].get("out") == str(out)]

    def deployment(self, name):
        [found] = self.find("deployments", deployments={"name": {"any_": [name]}})
        return found

    def parent(self, run):
        [task] = self.find("task_runs", task_runs={"id": {"any_": [run["parent_task_run_id"]]}})
        return self.find("flow_runs", flow_runs={"id": {"any_": [task["flow_run_id"]]}})[0]

    def artifacts(self, run):
        found = self.find("artifacts", artifacts={"flow_run_id": {"any_": [run["id"]]}})
        return {artifact["key"]: artifact["data"] for artifact in found}

    def ended_tasks(self, run, count):
        """Task states reach the server a little after the flow's."""

        def ended():
            tasks = self.find("task_runs", flow_runs={"id": {"any_": [run["id"]]}})
            tasks = [task for task in tasks if task["state_type"] in ("COMPLETED", "FAILED")]
            return tasks if len(tasks) >= count else None

        return wait_for(ended, self.program)

    def everything(self):
        kinds = "flow_runs", "task_runs", "logs", "artifacts", "deployments"
        return json.dumps([self.find(kind) for kind in kinds]) + self.program.output
