"""What a Prefect server holds, through its REST interface."""

import json

import httpx
from operations.processes import PATIENCE_SECONDS, wait_for


class Api:
    def __init__(self, url):
        self.url, self.program = url, None

    def is_up(self):
        try:
            return httpx.get(f"{self.url}/health").is_success
        except httpx.TransportError:
            return False

    def post(self, path, **body):
        response = httpx.post(f"{self.url}/{path}", json=body, timeout=PATIENCE_SECONDS)
        return response.raise_for_status().json()

    def find(self, kind, **body):
        """All pages."""
        found = []
        while page := self.post(f"{kind}/filter", offset=len(found), **body):
            found += page
        return found

    def runs(self, out):
        """The flow runs on an OUT, oldest first."""
        runs = self.find("flow_runs", sort="EXPECTED_START_TIME_ASC")
        return [run for run in runs if run["parameters"].get("out") == str(out)]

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
