"""The routes, on a real server with local workers."""

import csv
import hashlib
import io
import json
import re
import tarfile

import httpx
import jsonschema
import pytest

from calibrant import InputError
from tests.support.folders import LINE, JobFolder
from tests.support.processes import TOKEN
from tests.support.rest import JOB, MODEL, SPEC, api_at, finished
from tests.support.waiting import is_gone, wait_until


def test_a_job_from_submission_to_deletion(api):
    created = api.post("/jobs", json=JOB)
    job_id = created.json()["id"]
    assert (created.status_code, created.headers["location"]) == (201, f"/api/v1/jobs/{job_id}")
    status = finished(api, job_id)
    result = api.get(f"/jobs/{job_id}/result").json()
    assert result["best"] == status["best"]
    assert result["best"]["parameters"]["x"] == pytest.approx(2**0.5)
    assert api.get("/jobs", params={"limit": 1}).json()["items"] == [status]

    numbers, after = [], 0
    while after is not None:
        page = api.get(f"/jobs/{job_id}/runs", params={"limit": 7, "after": after}).json()
        numbers, after = numbers + [run["number"] for run in page["items"]], page["next"]
    assert numbers == list(range(1, result["runs"]["requested"] + 1))
    text = api.get(f"/jobs/{job_id}/runs", headers={"Accept": "text/csv"}).text
    rows = list(csv.DictReader(io.StringIO(text)))
    assert (len(rows), rows[0]["x"], rows[0]["loss"]) == (len(numbers), "1.5", "0.0625")

    assert api.post(f"/jobs/{job_id}/cancel").status_code == 409
    assert api.delete(f"/jobs/{job_id}").status_code == 204
    assert api.get(f"/jobs/{job_id}").status_code == 404


def test_cancel_stops_the_running_model_and_resume_finishes_the_job(api, tmp_path):
    pid, go = tmp_path / "pid", tmp_path / "go"
    hang = f"import os, time\nif not os.path.exists('{go}'):\n"
    hang += f"    open('{pid}', 'w').write(str(os.getpid())); time.sleep(600)\n"
    spec = SPEC | {"model": {"python": "model.py:simulate", "stochastic": False}}
    job_id = api.post("/jobs", json={"spec": spec, "files": {"model.py": hang + MODEL}}).json()[
        "id"
    ]
    runner = int(wait_until(lambda: pid.exists() and pid.read_text(), "the model"))
    assert api.get("/workers").json()["pools"][0] == {
        "name": "default",
        "workers": 1,
        "slots": 2,
        "busy": 1,
    }
    for early in (api.get(f"/jobs/{job_id}/result"), api.post(f"/jobs/{job_id}/resume")):
        assert (early.status_code, "still running" in early.json()["detail"]) == (409, True)
    assert api.post(f"/jobs/{job_id}/cancel").json()["status"] == "cancelled"
    wait_until(lambda: is_gone(runner), "the model to be stopped")
    go.touch()
    api.post(f"/jobs/{job_id}/resume", json={"runs": 5}).raise_for_status()
    status = finished(api, job_id)
    assert (status["status"], status["runs"]["requested"]) == ("succeeded", 5)


def test_a_reweighting_from_submission_to_deletion(api):
    spec = {"method": "reweight", "sample": {"file": "s.csv"}, "totals": {"sex": {"f": 8, "m": 2}}}
    job = {"spec": spec | {"estimates": ["mean(y)"]}, "files": {"s.csv": "sex,y\nf,1\nf,3\nm,7\n"}}
    address = "/jobs/" + finished(api, api.post("/jobs", json=job).json()["id"])["id"]
    result = api.get(f"{address}/result").json()
    assert result["estimates"]["mean(y)"]["value"] == pytest.approx(3)
    header, *rows = api.get(f"{address}/weights").text.splitlines()
    assert header == "row,weight,weight_before"
    assert [float(row.split(",")[1]) for row in rows] == pytest.approx([4, 4, 2])
    assert api.get(f"{address}/runs").json()["items"] == []
    assert api.get(f"{address}/analysis").status_code == 409
    assert api.delete(address).is_success
    assert api.get(f"{address}/weights").status_code == 404
    for change, words in [
        ({"totals": {"count": 11, "sex": {"f": 8, "m": 2}}}, "`count` is 11, but `sex` sums to 10"),
        ({"sample": "/etc/hostname"}, "/etc/hostname"),
        ({"totals": {"file": "../s.csv"}}, "../s.csv"),
    ]:
        refused = api.post("/jobs", json=job | {"spec": spec | change})
        assert (refused.status_code, words in refused.json()["detail"]) == (422, True)


def test_a_posteriors_draws_come_from_the_server(api, client):
    spec = {
        "model": {"python": "model.py:simulate"},
        "parameters": {"x": {"prior": {"normal": {"mean": 0, "sd": 1}}}},
        "targets": [{"values": {"y": 2}, "sd": 1}],
        "method": "posterior",
        "budget": {"runs": 150},
    }
    files = {"model.py": "def simulate(params, seed):\n    return {'y': params['x']}"}
    job = finished(api, api.post("/jobs", json={"spec": spec, "files": files}).json()["id"])
    header, *draws = api.get(f"/jobs/{job['id']}/draws").text.split()
    assert (header, len(draws)) == ("x", 4000)
    frame = client.result(job["id"]).to_frame("draws")
    assert frame["x"].tolist() == list(map(float, draws))
    assert (frame["x"].mean(), frame["x"].var()) == pytest.approx((1, 0.5), abs=0.05)
    assert api.get(f"/jobs/{job['id']}/weights").status_code == 409


def test_a_sensitivity_analysis_needs_no_targets_and_given_points_come_in_a_file(api, client):
    unit = {"min": 0, "max": 1}
    spec = {"model": {"python": "model.py:simulate"}, "parameters": {"a": unit, "b": unit}}
    files = {"model.py": "def simulate(p, seed):\n    return {'y': 2 * p['a'] + p['b']}"}
    study = spec | {"method": "sensitivity", "budget": {"runs": 60}}
    job = finished(api, api.post("/jobs", json={"spec": study, "files": files}).json()["id"])
    frame = client.result(job["id"]).to_frame("sensitivity")
    assert frame["total"].tolist() == pytest.approx([0.8, 0.2], abs=0.01)
    spec |= {"method": {"name": "sample", "points": "p.csv"}, "targets": [{"values": {"y": 1}}]}
    files["p.csv"] = "a,b\n0.1,0.1\n0.3,0.4\n"
    job = finished(api, api.post("/jobs", json={"spec": spec, "files": files}).json()["id"])
    assert job["best"]["parameters"] == {"a": 0.3, "b": 0.4}
    assert client.result(job["id"]).to_frame("ranking")["point"].tolist() == [2, 1]


def test_a_long_reweighting_stops_when_it_is_cancelled(processes):
    method = {"name": "reweight", "replicates": 100_000}
    spec = {"method": method, "sample": "s.csv", "estimates": ["median(y)"], "by": ["g"]}
    rows = "".join(f"{at},{at % 1000}\n" for at in range(5000))  # hours of work
    server = processes.serve()
    with api_at(server.url, TOKEN) as api:
        job = api.post("/jobs", json={"spec": spec, "files": {"s.csv": f"y,g\n{rows}"}}).json()
        address = f"/jobs/{job['id']}"
        wait_until(lambda: api.get(address).json()["status"] == "running", "it to run")
        api.post(f"{address}/cancel")
        wait_until(lambda: "cancelled, or taken over" in server.log.read_text(), "the work to end")
        assert api.get(f"{address}/weights").status_code == 409


def test_an_idempotency_key_queues_the_job_once(api):
    key = {"Idempotency-Key": "once"}
    first, second = (api.post("/jobs", json=JOB, headers=key).json()["id"] for _ in range(2))
    assert first == second
    assert (
        api.post("/jobs", json=JOB | {"spec": SPEC | {"seed": 2}}, headers=key).status_code == 409
    )


def test_a_tar_of_the_folder_serves_as_a_bundle(api, tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.add(tmp_path, ".")
    digest = hashlib.sha256(buffer.getvalue()).hexdigest()
    assert api.put(f"/bundles/{'0' * 64}", content=buffer.getvalue()).status_code == 422
    assert api.put(f"/bundles/{digest}", content=buffer.getvalue()).status_code == 201
    job_id = api.post("/jobs", json={"spec": SPEC, "bundle": digest}).json()["id"]
    assert finished(api, job_id)["status"] == "succeeded"


@pytest.mark.parametrize(
    ("body", "status", "field"),
    [
        (b"{", 422, "line 1, column 2"),
        (b"[]", 422, "body"),
        (b"\xff\xfe\xfd", 422, "body"),
        (b"[" * 90_000, 413, "body"),
        (b" " * 100_001, 413, None),
        ({"files": {}}, 422, "spec"),
        ({"spec": SPEC}, 422, "body"),
        ({"spec": SPEC, "bundle": "0" * 64}, 422, "bundle"),
        ({"spec": SPEC, "files": {}}, 422, "model"),
        ({"spec": SPEC, "files": {"../model.py": ""}}, 422, "files"),
        (JOB | {"spec": SPEC | {"parameters": {"x": {"min": 2, "max": 1}}}}, 422, "parameters.x"),
        (JOB | {"spec": SPEC | {"seed": float("nan")}}, 422, "seed"),
        (JOB | {"spec": SPEC | {"name": "a\0"}}, 422, "name"),
        (JOB | {"spec": SPEC | {"targets": [{"file": __file__}]}}, 422, "targets"),
    ],
    ids=range(14),
)
def test_a_bad_request_gets_a_problem_document_that_names_the_field(api, body, status, field):
    response = api.post("/jobs", content=body if isinstance(body, bytes) else json.dumps(body))
    assert response.headers["content-type"] == "application/problem+json"
    problem = response.json()
    assert (response.status_code, problem["status"], problem.get("field")) == (
        status,
        status,
        field,
    )


def test_a_bad_query_or_id_is_a_problem_too(api):
    assert api.get("/jobs", params={"limit": 0}).json()["field"] == "limit"
    assert api.get("/jobs/%00/events").json()["status"] == 404


def test_the_docs_page_loads_everything_from_the_server(url):
    links = re.findall(r'(?:src|href)="([^"]+)"', httpx.get(f"{url}/docs").text)
    assets = [str(httpx.URL(f"{url}/docs").join(link)) for link in links]
    assert len(assets) >= 2
    assert all(asset.startswith(f"{url}/") and httpx.get(asset).is_success for asset in assets)


def test_every_answer_is_as_the_schema_says(api, url):
    schema = httpx.get(f"{url}/openapi.json").json()
    job = finished(api, api.post("/jobs", json=JOB).json()["id"])["id"]
    checked = 0
    for route, methods in schema["paths"].items():
        described = methods.get("get", {}).get("responses", {}).get("200", {}).get("content", {})
        if not route.startswith("/api/v1") or "application/json" not in described:
            continue
        own = described["application/json"]["schema"]
        path = route.removeprefix("/api/v1").replace("{id}", job + "-1" * ("/runs/" in route))
        assert "$ref" in own or isinstance(own.get("additionalProperties"), dict), route
        jsonschema.validate(api.get(path).json(), own | {"components": schema["components"]})
        checked += 1
    assert checked == 10


def test_a_job_can_be_checked_against_the_published_schema(api):
    editor = jsonschema.Draft7Validator(api.get("/job-schema").json())
    assert editor.is_valid(JOB["spec"])
    assert not editor.is_valid(JOB["spec"] | {"methd": "ga"})


def test_a_results_tables_come_as_csv(api):
    job = finished(api, api.post("/jobs", json=JOB).json()["id"])["id"]
    header, row = api.get(f"/jobs/{job}/tables/parameters").text.splitlines()
    assert header == "parameter,estimate,se,ci95_low,ci95_high"
    assert float(row.split(",")[1]) == pytest.approx(2**0.5)
    missing = api.get(f"/jobs/{job}/tables/weights")
    assert (missing.status_code, "no table `weights`" in missing.json()["detail"]) == (404, True)


def test_a_verdict_is_in_the_status_and_the_result_and_filters_the_list(client, tmp_path):
    def job(name, sd, body=LINE, **keys):
        targets = [{"file": "observed.csv", "index": ["t"]} | ({"sd": sd} if sd else {})]
        folder = JobFolder(tmp_path / name, body, name=f"verdict {name}", targets=targets, **keys)
        return client.submit(folder.path)

    jobs = {
        "passed": job("passed", 0.5),
        "failed_test": job("failed_test", 0.01),
        "not_done": job("not_done", 0.5, budget={"runs": 5}),
        "failed": job("failed", 0.5, "1 / 0"),
    }
    verdicts = [client.wait(each).verdict for each in jobs.values()]  # until then, all are not done
    for (code, each), verdict in zip(jobs.items(), verdicts, strict=True):
        assert (verdict["code"], client.status(each)["verdict"]) == (code, verdict)
        listed = client.jobs(verdict=code, search="verdict")["items"]
        assert [found["id"] for found in listed] == [each["id"]]
    assert client.wait(client.resume(jobs["not_done"], runs=300)).verdict["code"] == "passed"
    assert client.jobs(verdict="passed", search="verdict")["total"] == 2
    with pytest.raises(InputError, match="verdict"):
        client.jobs(verdict="splendid")


def test_moments_with_a_covariance_file_and_their_tables_for_a_paper(api, client, tmp_path):
    method = {"name": "msm", "weights": "diagonal", "covariance": {"file": "errors/s.csv"}}
    target = {"name": "50% & more", "file": "observed.csv", "index": ["t"]}
    folder = JobFolder(tmp_path, method=method, targets=[target])
    folder.write("errors/s.csv", "0.0025,0,0\n0,0.0025,0\n0,0,0.0025\n")
    job_id = client.submit(folder.path)["id"]
    assert finished(api, job_id)["verdict"]["code"] == "failed_test"
    result = client.result(job_id)
    assert result["inference"]["parameters"]["b"]["se"] == pytest.approx(0.05 / 2**0.5, rel=1e-4)
    latex = client.report(job_id, "latex", "moments")
    assert r"50\% \& more: y at t 2 & $5.5$ & $0.05$ & $5.167$ & $-6.67$ \\" in latex
    slope = result.to_frame("moment_sensitivity").query("parameter == 'b'")
    assert list(slope.sensitivity) == pytest.approx([-0.5, 0, 0.5], abs=1e-5)
    report = f"/jobs/{job_id}/report"
    assert api.get(report, params={"format": "csv", "table": "other"}).status_code == 404
    assert "What each estimate rests on" in api.get(report).text
