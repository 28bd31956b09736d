"""Files, results and secrets on a server that a team shares."""

import secrets
from contextlib import ExitStack

import pytest

from calibrant import Client, InputError, ServiceError
from tests.support.folders import LINE, JobFolder
from tests.support.processes import TOKEN


@pytest.fixture
def client_as(url, client):
    with ExitStack() as stack:

        def opened(role):
            token = client.create_token(f"{role}-{secrets.token_hex(3)}", role)["token"]
            return stack.enter_context(Client(url, token))

        yield opened


def test_a_private_file_is_not_sent(client, server, tmp_path):
    folder = JobFolder(tmp_path)
    folder.write("owner.token", TOKEN)
    with pytest.raises(InputError, match=r'owner.token .*`files: \["model.py"\]`'):
        client.submit(folder.path)
    assert b"owner.token" not in b"".join(p.read_bytes() for p in server.home.glob("calibrant.db*"))


def test_files_are_their_owners_and_go_with_the_last_job(client, client_as, tmp_path):
    owner, other, viewer = map(client_as, ("submitter", "submitter", "viewer"))
    folder = JobFolder(tmp_path)
    first, second = (owner.wait(owner.submit(folder.path, seed=seed)) for seed in (1, 2))
    digest = first.provenance.model_files
    for stranger in (other, viewer):
        with pytest.raises((InputError, ServiceError)):
            stranger.bundle(digest)
    owner.delete(first)
    assert owner.bundle(digest) == client.bundle(digest) != b""
    owner.delete(second)
    with pytest.raises(InputError, match="no bundle"):
        client.bundle(digest)


def test_a_name_means_ones_own_fit(client_as, tmp_path):
    ada, bo = map(client_as, ("submitter", "submitter"))
    ours = ada.wait(ada.submit(JobFolder(tmp_path / "ada", name="namesake").path))
    method = {"name": "predict", "from": "namesake", "draws": 40}
    with pytest.raises(InputError, match=f"another folder or owner.*{ours.id}"):
        bo.submit(method=method)
    theirs = JobFolder(tmp_path / "bo", LINE.replace("* t", "* t * 9"), name="namesake")
    bo.wait(bo.submit(theirs.path))
    assert ada.wait(ada.submit(method=method)).details["from"] == ours.id


def test_a_result_stays_until_a_resumed_job_has_another(client, tmp_path):
    gate = tmp_path / "closed"
    body = f"\n    while os.path.exists({str(gate)!r}): time.sleep(0.05)" + LINE
    job = client.submit(JobFolder(tmp_path, body, method="ga").path, budget={"runs": 120})
    first = client.wait(job)
    gate.touch()
    client.resume(job, runs=400)
    client.cancel(job)
    kept = client.result(job)
    assert [kept[key] for key in ("best", "fit")] == [first[key] for key in ("best", "fit")]
    assert kept.inference.parameters == first.inference.parameters
    assert "earlier_result" in [each["code"] for each in kept.diagnostics]
    gate.unlink()
    client.resume(job)
    later = client.wait(job)
    assert later.runs.requested > 120
    assert "earlier_result" not in [each["code"] for each in later.diagnostics]


def test_a_model_gets_only_the_secrets_that_the_operator_names(processes, tmp_path, monkeypatch):
    variables = {"MY_CLOUD_SECRET_KEY": "kept-back", "MY_LICENCE_KEY": "handed-on", "MY_MODE": "x"}
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    server = processes.serve("--workers", 1, model_secrets="MY_LICENCE_*")
    folder = JobFolder(tmp_path, model={"command": ["sh", "run.sh", "{a}", "{b}"]})
    folder.write("run.sh", f"env | grep ^MY_ | sort | tee {tmp_path / 'seen'} >&2; exit 1")
    folder.job["model"]["output"] = "stdout"
    folder.edit()
    with Client(server.url, TOKEN) as client:
        message = client.wait(client.submit(folder.path)).error["message"]
    assert (tmp_path / "seen").read_text() == "MY_LICENCE_KEY=handed-on\nMY_MODE=x\n"
    assert "MY_MODE=x" in message
    stored = b"".join(each.read_bytes() for each in (tmp_path / "home").glob("calibrant.db*"))
    assert b"MY_MODE=x" in stored
    assert b"handed-on" not in stored + server.log.read_bytes()
