"""A small job, as the REST API takes it."""

import json

import httpx

MODEL = "def simulate(params, seed):\n    return {'y': params['x'] ** 2}\n"
SPEC = {
    "model": {"python": "model.py:simulate"},
    "parameters": {"x": {"min": 0, "max": 3}},
    "targets": [{"values": {"y": 2}}],
}
JOB = {"spec": SPEC, "files": {"model.py": MODEL}}


def api_at(url, token):
    headers = {"Authorization": f"Bearer {token}"}
    return httpx.Client(base_url=f"{url}/api/v1", headers=headers, timeout=90)


def finished(api, job_id):
    events = api.get(f"/jobs/{job_id}/events")
    assert events.headers["content-type"].startswith("text/event-stream")
    name, data = events.text.strip().splitlines()[-2:]
    assert name == "event: end"
    return json.loads(data.removeprefix("data: "))
