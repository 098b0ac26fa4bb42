"""What goes wrong, in one line."""

EXPECTED = OSError, ValueError, TypeError, MemoryError, FloatingPointError, RuntimeError
FAILED, UNCONVERGED = 1, 3  # exit statuses; a wrong argument gives 2


def one_line(error: BaseException, about: object = "") -> str:
    """Return an error's message, and name the file that it is about if it does not."""
    text = " ".join(str(error).split())
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
        about = error.filename or about  # which may be the output
    elif "ran out of memory" in text:
        text = text.partition(". ")[0] + ". Close other programs on it, or use --device cpu."
    elif "allocate" in text or (isinstance(error, MemoryError) and not text):
        text = "Out of memory. Close other programs, or crop the image."
    return f"tgvlib: {text}" if str(about) in text else f"tgvlib: {about}: {text}"
