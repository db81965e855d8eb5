"""A damaged compilation cache mends itself."""

import zlib

import pytest

from pepjax.execution import cache
from tests.examples import python

COMPILE = """
import sys, jax, pepjax
pepjax.use_compilation_cache(sys.argv[1])
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append("cache_hits" in event))
print(jax.jit(lambda x: 2 * x + 1)(3.0), sum(hits))
"""


@pytest.mark.slow
def test_a_truncated_entry_is_compiled_again_and_then_reused(tmp_path):
    def run():
        return python("-W", "error:Error reading", "-c", COMPILE, tmp_path / "cache").split()

    assert run() == ["7.0", "0"]
    (entry,) = (tmp_path / "cache").glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:-20])
    assert [run(), run()] == [["7.0", "0"], ["7.0", "1"]]


@pytest.mark.parametrize("library", ["zlib", "zstandard", "compression.zstd"])
def test_damage_of_any_kind_is_seen(library):
    whole = pytest.importorskip(library).compress(bytes(range(256)) * 99)
    assert cache._is_whole(whole)
    assert not any(cache._is_whole(whole[:length]) for length in range(len(whole)))
    assert not cache._is_whole(bytes(len(whole)))


def test_an_entry_is_unpacked_once_unless_it_changes(tmp_path, monkeypatch):
    entry, other = tmp_path / f"jit_f-{'0' * 64}-cache", tmp_path / "my-cache"
    entry.write_bytes(zlib.compress(b"code"))
    other.write_text("not JAX's")
    cache._delete_damaged(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(cache, "_is_whole", lambda _: pytest.fail("unpacked again"))
        cache._delete_damaged(tmp_path)
    entry.write_bytes(entry.read_bytes()[:-1])
    cache._delete_damaged(tmp_path)
    assert (entry.exists(), other.exists()) == (False, True)
