"""What leaves the machine: nothing that may be a secret, and no less than the model needs."""

import json
import re
import subprocess

import pytest

from calibrant import InputError, calibrate
from calibrant.inputs.jobs import submission_of
from calibrant_services.submission.validation import CheckedJob
from tests.support.folders import JobFolder

KEY = "-----BEGIN OPENSSH " + "PRIVATE KEY-----\nmade up\n"


def sent(folder, **model):
    keys = {"model": {"python": "model.py:simulate"} | model}
    return list(CheckedJob(submission_of(folder.path, keys, for_a_server=True)).model_files)


def link_out(folder):
    (outside := folder.path.parent / "patients").mkdir()
    (outside / "all.csv").write_text("name\n")
    (folder.path / "raw").symlink_to(outside)


def ignored_from_above(folder):
    subprocess.run(["git", "init", "-q", folder.path.parent], check=True)
    (folder.path.parent / ".gitignore").write_text("job/*.dta\n")
    folder.write("people.dta", "x")


def ignored(rules, name):
    return lambda folder: [folder.write(".gitignore", rules), folder.write(name, "x")]


PRIVATE = {
    ".env (hidden)": lambda folder: folder.write(".env", "A=1"),
    "credentials.json (named like": lambda folder: folder.write("credentials.json", "{}"),
    "deploy.txt (holds a key": lambda folder: folder.write("deploy.txt", KEY),
    "raw/all.csv (behind a link": link_out,
    "data/raw/a.csv (ignored by git)": ignored("raw/\n", "data/raw/a.csv"),
    "b.csv (ignored by git)": ignored("\ufeff*.csv\r\n!keep.csv\r\n", "b.csv"),
    "people.dta (ignored by git)": ignored_from_above,
}


@pytest.mark.parametrize("named", PRIVATE)
def test_a_private_file_is_named_and_the_advice_sends_the_others(tmp_path, named):
    folder = JobFolder(tmp_path)
    folder.write("keep.csv", "x")
    PRIVATE[named](folder)
    with pytest.raises(InputError, match=re.escape(f"the folder holds {named}")) as refusal:
        sent(folder)
    advised = json.loads(re.search(r"`files: (\[.*\])`", str(refusal.value))[1])
    assert sent(folder, files=advised) == ["keep.csv", "model.py"]
    assert named.split()[0] in sent(folder, files=[*advised, named.split()[0]])


def test_the_files_of_tools_and_of_init_are_no_reason_to_ask(tmp_path):
    folder = JobFolder(tmp_path)
    for name in (".gitignore", ".git/HEAD", ".DS_Store", ".job.schema.json", ".vscode/a.json"):
        folder.write(name, "{}")
    assert sent(folder) == ["model.py"]


def test_a_hidden_input_reaches_a_model_that_runs_here(tmp_path):
    body = "scale = float(open('.scale').read()) if os.path.exists('.scale') else 1\n"
    folder = JobFolder(tmp_path, body + "return {'y': scale * params['a']}")
    folder.edit(parameters={"a": {"min": 0, "max": 99}}, targets=[{"values": {"y": 50}}])
    folder.write(".scale", "10")
    assert calibrate(folder.path).best.parameters.a == pytest.approx(5)


def test_the_advice_keeps_a_hidden_file_that_the_model_names_unless_it_is_a_secret(tmp_path):
    folder = JobFolder(tmp_path, head="FILES = ['inputs/.season', '.env']")
    for name in ("inputs/.season", ".env", ".notes"):
        folder.write(name, "1")
    with pytest.raises(InputError, match=re.escape('`files: ["model.py", "inputs/.season"]`')):
        sent(folder)
