import io
import tarfile
import zipfile

import pytest

from calibrant_core.addresses import without_password
from calibrant_core.archives import File, pack, unpack
from calibrant_core.errors import InputError, LimitError


def tar(name, kind=tarfile.REGTYPE):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        member = tarfile.TarInfo(name)
        member.type, member.size = kind, 2 * (kind == tarfile.REGTYPE)
        archive.addfile(member, io.BytesIO(b"hi"))
    return buffer.getvalue()


def test_a_bundle_depends_only_on_its_files():
    files = {"b/run.sh": File(b"1", executable=True), "a.py": File(b"2")}
    assert pack(files) == pack(dict(reversed(files.items())))
    assert unpack(pack(files)) == files
    assert unpack(tar("./model.py")) == {"model.py": File(b"hi")}


@pytest.mark.parametrize(
    "data",
    [tar("../x"), tar("/x"), tar("a\\..\\..\\x"), tar("x", tarfile.SYMTYPE), b"PK", b"text"],
    ids=["parent", "absolute", "backslashes", "link", "cut", "no archive"],
)
def test_a_bad_bundle_is_refused(data):
    with pytest.raises(InputError, match=r"not a path inside|is a link|not a whole"):
        unpack(data)


def test_a_bundle_that_unpacks_past_the_limit_is_refused(monkeypatch):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("zeros", bytes(100_000))
    monkeypatch.setenv("CALIBRANT_MAX_UNPACKED_BYTES", "99999")
    with pytest.raises(LimitError, match="99,999 bytes unpacked"):
        unpack(buffer.getvalue())


def test_passwords_are_not_shown():
    assert without_password("postgresql://me:p@ss@host/db") == "postgresql://me:***@host/db"
    assert without_password("redis://h/0?password=x&db=1") == "redis://h/0?password=***&db=1"
