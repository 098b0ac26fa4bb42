"""A plugin for pydicom: imagecodecs decodes the kinds of JPEG that Pillow cannot, or not always."""

from typing import Any

import imagecodecs

from ._picture import Refusal

_DECODERS = {
    "1.2.840.10008.1.2.4.51": "jpeg8_decode",  # JPEG of up to 12 bits
    "1.2.840.10008.1.2.4.57": "jpeg8_decode",  # lossless JPEG
    "1.2.840.10008.1.2.4.70": "jpeg8_decode",
    "1.2.840.10008.1.2.4.80": "jpegls_decode",
    "1.2.840.10008.1.2.4.81": "jpegls_decode",
    **{f"1.2.840.10008.1.2.4.{n}": "jpeg2k_decode" for n in (90, 91, 201, 202, 203)},
}


def decoder_for(record: Any) -> Any:
    """Return a decoder. Ours is not registered, so other users of pydicom see no change."""
    from pydicom.pixels import get_decoder
    from pydicom.pixels.decoders.base import Decoder

    syntax = record.file_meta.TransferSyntaxUID
    if syntax in _DECODERS and (record.SamplesPerPixel == 1 or not syntax.endswith(".51")):
        decoder = Decoder(syntax)
        decoder.add_plugin("imagecodecs", (__name__, decode.__name__))
        return decoder
    try:
        decoder = get_decoder(syntax)
    except NotImplementedError:
        raise Refusal(f"is encoded as {syntax.name}. Export it without compression.") from None
    if not decoder.is_available:
        needs = "; ".join(decoder.missing_dependencies)
        raise Refusal(f"is encoded as {syntax.name}. Install a decoder for pydicom ({needs}).")
    return decoder


def is_available(syntax: str) -> bool:
    """Answer pydicom's question to each plugin."""
    return syntax in _DECODERS


def decode(frame: bytes, runner: Any) -> bytes:
    """Return the samples of one frame, with those of a pixel side by side."""
    samples = getattr(imagecodecs, _DECODERS[runner.transfer_syntax])(frame)
    if runner.pixel_representation and _DECODERS[runner.transfer_syntax] != "jpeg2k_decode":
        spare = 32 - runner.bits_stored  # these streams know no sign, which is the top stored bit
        samples = samples.astype("i4") << spare >> spare
    if runner.samples_per_pixel > 1:
        runner.set_option("planar_configuration", 0)
    return samples.astype(f"<u{runner.bits_allocated // 8}").tobytes()
