"""The cache of compiled kernels is never stale, and is not needed."""

import numba
import pytest

from lattraj.errors import LattrajWarning
from lattraj.kernels import compiling


def test_an_edit_to_an_imported_kernel_renames_the_cache(tmp_path, monkeypatch):
    folder = tmp_path / "lattraj" / "kernels"
    folder.mkdir(parents=True)
    (folder / "top.py").write_text("from lattraj.kernels import middle, other\n")
    (folder / "middle.py").write_text("from lattraj.kernels.bottom import f\n")
    monkeypatch.setattr(compiling, "_ROOT", tmp_path)
    digests = []
    for file, text in [("bottom", "1"), ("unused", "1"), ("bottom", "2")]:
        (folder / f"{file}.py").write_text(text)
        compiling._digest.cache_clear()
        digests.append(compiling._digest("lattraj.kernels.top"))
    compiling._digest.cache_clear()
    assert digests[0] == digests[1] != digests[2]


def test_without_a_cache_folder_kernels_compile_and_say_so(monkeypatch):
    def double(x):
        return 2 * x

    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    compiling._warn_of_no_cache.cache_clear()
    with pytest.warns(LattrajWarning, match="NUMBA_CACHE_DIR"):
        assert compiling.kernel(double)(2) == 4
