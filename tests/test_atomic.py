"""Saving changes a file's content, and nothing else about it."""

import errno
import os
import stat
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from pepjax.atomic import atomic_file


def save(path, content=b"new"):
    with atomic_file(path) as file:
        file.write(content)


@pytest.fixture
def old(tmp_path):
    (tmp_path / "file").write_bytes(b"old")
    return tmp_path / "file"


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@pytest.mark.parametrize("wanted", [0o600, 0o640, 0o666])
def test_permissions_are_kept_from_the_first_byte(wanted, old):
    old.chmod(wanted)
    os.utime(old, (0, 0))
    (link := old.with_name("link")).symlink_to(old)
    with atomic_file(link) as file:
        assert mode(file.fileno()) == wanted
        file.write(b"new")
    assert (old.read_bytes(), mode(old), link.is_symlink()) == (b"new", wanted, True)
    assert old.stat().st_mtime > 0


def test_a_new_file_has_the_usual_permissions(old):
    save(old.with_name("new"))
    assert mode(old.with_name("new")) == mode(old)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_the_owner_is_kept_or_else_the_file_is_private(old, monkeypatch):
    os.chown(old, 1234, 5678)
    old.chmod(0o660)
    save(old)
    assert (old.stat().st_uid, old.stat().st_gid, mode(old)) == (1234, 5678, 0o660)
    monkeypatch.setattr(os, "chown", failing(errno.EPERM))
    save(old)
    assert mode(old) == 0o600


def test_the_folders_access_list_does_not_open_the_file_up(old):
    owner, user, group, mask, other = 1, 2, 4, 16, 32
    entries = (struct.pack("<HHI", tag, 6, 1234) for tag in (owner, user, group, mask, other))
    try:
        os.setxattr(old.parent, "system.posix_acl_default", b"\2\0\0\0" + b"".join(entries))
    except (AttributeError, OSError):
        pytest.skip("this disk has no access lists")
    save(old)
    assert "system.posix_acl_access" not in os.listxattr(old)


def test_a_protected_file_is_left_alone(old, monkeypatch):
    old.chmod(0o444)
    if os.geteuid() == 0:  # root may write to anything
        monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(PermissionError, match="file"):
        save(old)
    assert (old.read_bytes(), os.listdir(old.parent)) == (b"old", ["file"])


def test_a_named_pipe_gets_all_or_nothing(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(TypeError):
        save(pipe, "not bytes")
    with ThreadPoolExecutor(1) as pool:
        saved = pool.submit(save, pipe, b"x" * 200_000)
        assert pipe.read_bytes() == b"x" * 200_000
        saved.result()
    assert pipe.is_fifo()


def test_descriptors_are_written_through(old):
    reading, writing = os.pipe()
    with open(reading, "rb") as received:
        with open(writing, "wb"):
            save(f"/dev/fd/{writing}")
        assert received.read() == b"new"
    with open(old, "ab") as log:
        save(f"/dev/fd/{log.fileno()}")
        log.write(b"later")
    assert old.read_bytes() == b"oldnewlater"


def failing(number):
    def fail(name, *_, **__):
        raise OSError(number, os.strerror(number), name)

    return fail


def test_a_read_only_disk(old, monkeypatch):
    with monkeypatch.context() as patch:
        for name in "open", "unlink":
            patch.setattr(os, name, failing(errno.EROFS))
        with pytest.raises(OSError, match="Read-only") as caught:
            save(old)
    assert (caught.value.filename, old.read_bytes()) == (str(old), b"old")


@pytest.mark.parametrize("name", [".", "absent/file", "file/file", "x" * 300])
def test_errors_name_the_file_that_was_asked_for(name, old):
    with pytest.raises(OSError, match="Errno") as caught:
        save(old.parent / name)
    assert caught.value.filename == str(old.parent / name)
    assert os.listdir(old.parent) == ["file"]
