"""How close an image is to a reference, for images whose range is 1."""

from ._arrays import Array, as_images, like

__all__ = ["mse", "psnr"]


def mse(image: Array, reference: Array) -> Array:
    """Return the mean squared error of each image in a batch (..., M, N)."""
    u, target = as_images(image, "image"), as_images(reference, "reference")
    if u.shape[-2:] != target.shape[-2:]:
        raise ValueError(
            f"image has shape {tuple(u.shape)} and reference {tuple(target.shape)}. "
            "Pass images of the same size."
        )
    return like((u - target.to(u.device)).square().mean((-2, -1)), image)


def psnr(image: Array, reference: Array) -> Array:
    """Return the peak signal-to-noise ratio ``−10 log10(MSE)`` of each image, in dB.

    Examples
    --------
    >>> float(psnr([[0.1, 0.1]], [[0.0, 0.2]]).round(6))
    20.0
    """
    return like(-10 * mse(as_images(image, "image"), reference).log10(), image)
