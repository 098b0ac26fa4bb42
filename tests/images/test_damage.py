"""A damaged file is refused, and a write that fails loses nothing."""

import bz2
import gzip
import lzma
import os
import signal
import sys
import tracemalloc
from pathlib import Path

import files
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from files import NOISY
from PIL import Image

import tgvlib
from tgvlib._common.files import atomic_write, read_archive, write_archive
from tgvlib.images import FORMATS, Picture, read, write

PICTURE = Picture(NOISY / 255, np.dtype("u1"))
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX's limits and permissions")


def save(name):
    if name.endswith(".npz"):
        tgvlib.get_scheme("natural").save(name)
    else:
        write(name, PICTURE)


@posix
@pytest.mark.parametrize("ending", [*FORMATS, ".npz"])
def test_a_disk_that_fills_up_leaves_the_old_file(ending):
    import resource

    save(name := f"a{ending}")
    before, limits = Path(name).read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    for room in (10, len(before) // 2, len(before) - 1):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            with pytest.raises(OSError, match="too large") as caught:
                save(name)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert caught.value.filename == name
        assert [path.read_bytes() for path in Path().iterdir()] == [before]


@posix
@pytest.mark.parametrize("name", ["a.png", "a.nii.gz", "a.npz"])
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_link_and_its_permissions(name, mode):
    (old := Path("old")).write_bytes(b"old")
    old.chmod(mode)
    os.utime(old, (0, 0))
    Path(name).symlink_to(old)
    save(name)
    save(f"new-{name}")
    assert Path(name).is_symlink()
    assert old.read_bytes() == Path(f"new-{name}").read_bytes()
    assert (old.stat().st_mode & 0o777, old.stat().st_mtime > 0) == (mode, True)


def test_the_part_of_a_dead_writer_is_removed_and_that_of_a_live_one_is_not():
    (dead := Path(".a[1].png.0123abcd.part")).touch()
    (foreign := Path(".a[1].png.download.part")).touch()
    with atomic_write("a[1].png") as file:
        save("a[1].png")
        file.write(b"last")
    assert (dead.exists(), foreign.exists()) == (False, True)
    assert Path("a[1].png").read_bytes() == b"last"


def flipped(content):
    for at in np.linspace(0.1 * len(content), len(content) - 30, 12).astype(int):
        yield content[:at] + bytes([content[at] ^ 16]) + content[at + 1 :]


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
@pytest.mark.parametrize("name", ["a.nii", "a.fits", "a.dcm"])
def test_a_flipped_bit_in_a_compressed_file_is_found(name, module):
    (files.dicom if name == "a.dcm" else write)(name, NOISY if name == "a.dcm" else PICTURE)
    Path("zipped").write_bytes(sound := module.compress(Path(name).read_bytes()))
    np.testing.assert_array_equal(next(read("zipped")).values, PICTURE.values)
    for content in flipped(sound):
        Path("zipped").write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            list(read("zipped"))


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.img.gz", "a.fits"])
def test_a_flipped_bit_among_the_pixels_is_found(name):
    large = np.random.default_rng(0).integers(0, 256, (100, 120), np.uint8)
    if name == "a.img.gz":
        nibabel.Nifti1Pair(large, np.eye(4)).to_filename(name)
    elif name == "a.fits":
        fits.writeto(name, large, checksum=True)
    else:
        write(name, Picture(large / 255, large.dtype))
    for content in list(flipped(Path(name).read_bytes()))[2:]:
        Path(name).write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            list(read(name))


def test_a_flipped_bit_that_shortens_an_array_of_an_archive_is_found():
    write_archive("a.npz", "checkpoint", 1, {"x": np.ones(9000)}, {})
    Path("a.npz").write_bytes(Path("a.npz").read_bytes().replace(b"(9000,)", b"(1000,)"))
    with pytest.raises(ValueError, match="damaged"):
        read_archive("a.npz", "checkpoint", 1)


@pytest.mark.parametrize("share", [0.02, 0.2, 0.5, 0.97])
@pytest.mark.parametrize("way", ["imagej", "shaped", "pillow", "fits", "nifti", "dicom"])
def test_a_stack_that_was_cut_off_is_refused(way, share):
    stack, path = np.stack([np.tile(NOISY, (3, 3))] * 5), Path("a.tif")
    if way == "pillow":  # which puts each directory after its pixels
        Image.fromarray(stack[0]).save(path, compression="tiff_lzw")
    elif way == "fits":
        fits.writeto(path, stack)
    elif way == "nifti":
        path.write_bytes(nibabel.Nifti1Image(stack, np.eye(4)).to_bytes())
    elif way == "dicom":
        files.dicom(path, stack)
    else:
        tifffile.imwrite(path, stack, imagej=way == "imagej", truncate=True)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="truncated or damaged"):
        list(read(path))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_short_file_that_claims_a_large_volume_takes_no_memory(pack):
    header = nibabel.Nifti1Header()
    header.set_data_shape((1000, 1000, 1000))
    Path("a.nii").write_bytes(pack(header.binaryblock + bytes(500)))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="shorter than its header says"):
            next(read("a.nii"))
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("content", [b"", b"\0", b"ok\n", b"BM", b"\x1f\x8b", b"II*\0"])
def test_a_tiny_file_is_refused_by_name(content):
    Path("a.png").write_bytes(content)
    with pytest.raises(ValueError, match=r"a\.png is .*(not an image|damaged)"):
        list(read("a.png"))
