"""One picture, saved in the many ways that people's programs save it."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pydicom
import tifffile
from PIL import Image, ImageCms
from skimage import data

from tgvlib.datasets import add_noise

RGB = data.astronaut()[90:114, 190:222]
GREY = np.ascontiguousarray(RGB[..., 1])
NOISY = np.rint(add_noise(GREY, 20).clip(0, 255)).astype(np.uint8)
ALPHA = (np.arange(GREY.size).reshape(GREY.shape) % 251).astype(np.uint8)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def deep(samples):
    return samples.astype(np.uint16) * 257


def png(samples, claimed=None):
    """A 16-bit PNG, written out by hand. Its header may claim another height and width."""

    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    M, N, C = np.atleast_3d(samples).shape
    header = struct.pack(">IIBBBBB", *(claimed or (M, N))[::-1], 16, [0, 4, 2, 6][C - 1], 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in samples))
    return b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, [b"IHDR" + header, b"IDAT" + rows, b"IEND"]))


def pillow(samples, format, mode=None, **options):
    return lambda path: Image.fromarray(samples).convert(mode).save(path, format, **options)


def tiff(samples, **options):
    return lambda path: tifffile.imwrite(path, samples, **options)


def npy(samples):
    def save(path):
        with path.open("wb") as file:
            np.save(file, samples)

    return save


def record(**elements):
    made = pydicom.Dataset()
    made.update(elements)
    return made


def dicom(path, stored, syntax=None, stream=None, look="MONOCHROME2", bits=None, **elements):
    """A DICOM file of stored numbers, or of a stream that holds them in some transfer syntax."""
    made = record(SOPClassUID=pydicom.uid.CTImageStorage)
    made.set_pixel_data(stored, look, bits or 8 * stored.itemsize)
    made.update(elements)
    if syntax:
        made.file_meta.TransferSyntaxUID = syntax
        made.PixelData = pydicom.encaps.encapsulate([bytes(stream)])
        made["PixelData"].VR = "OB"
    made.save_as(path, enforce_file_format=True)


def dicom_series(folder, stored, corners=None, axes=(1, 0, 0, 0, 1, 0), number=1, each=None):
    """A file for each slice. Neither their names nor their numbers follow their places."""
    Path(folder).mkdir(exist_ok=True)
    for name, z in enumerate(np.random.default_rng(0).permutation(len(stored))):
        corner = (5, -7, 2 * z) if corners is None else corners[z]
        elements = {
            "SeriesInstanceUID": f"1.2.{number}",
            "SeriesNumber": number,
            "InstanceNumber": name,
            "ImagePositionPatient": [f"{x:.4f}" for x in corner],
            "ImageOrientationPatient": [f"{x:.6f}" for x in axes],
            "PixelSpacing": [0.8, 1.1],
        }
        dicom(Path(folder, f"{number}-{name}"), stored[z], **elements | (each(z) if each else {}))


RAMP = np.tile(np.arange(256, dtype=np.uint16) * 257, (3, 1))
AS_GREY = {
    "png": pillow(GREY, "PNG"),
    "png, 16 bits": lambda path: path.write_bytes(png(deep(GREY))),
    "png, alpha": pillow(np.dstack([GREY, ALPHA]), "PNG"),
    "png, palette": pillow(GREY, "PNG", "P"),
    "png, saved as colour": pillow(GREY, "PNG", "RGB"),
    "bmp": pillow(GREY, "BMP"),
    "tiff, big-endian": tiff(deep(GREY), byteorder=">"),
    "tiff, lzw": tiff(GREY, compression="lzw"),
    "tiff, float": tiff(GREY / 255),
    "tiff, white is zero": tiff(deep(255 - GREY), photometric="miniswhite"),
    "tiff, palette": tiff(GREY, colormap=RAMP),
    "npy": npy(np.asfortranarray(deep(GREY).astype(">u2"))),
}
AS_COLOUR = {
    "png": pillow(RGB, "PNG"),
    "png, rgba": pillow(np.dstack([RGB, ALPHA]), "PNG"),
    "png, 16 bits": lambda path: path.write_bytes(png(deep(np.dstack([RGB, ALPHA])))),
    "bmp": pillow(RGB, "BMP"),
    "webp": pillow(RGB, "WebP", lossless=True),
    "tiff, planar": tiff(np.moveaxis(RGB, 2, 0), photometric="rgb", planarconfig="separate"),
    "tiff, cmyk": pillow(RGB, "TIFF", "CMYK"),
    "npy": npy(RGB / 255),
}
