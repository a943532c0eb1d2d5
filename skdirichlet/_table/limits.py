"""The memory limit, checked before anything large is allocated."""

import math

MEMORY_LIMIT = 8 * 2**30  # half of a laptop's; fixed, so that all machines refuse alike
_PER_PAIR = 8 * 8  # bytes: a fit holds some eight matrices of coefficients by coefficients
MOST_COEFFICIENTS = math.isqrt(MEMORY_LIMIT // _PER_PAIR)


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse a request for more than `MEMORY_LIMIT` bytes.

    Parameters
    ----------
    n_bytes : float
        The size of the request.
    what : str
        The subject of the message, such as "A co-clustering matrix of 90,000 groups".
    remedy : str
        A sentence that says what to change.
    """
    if n_bytes > MEMORY_LIMIT:
        raise ValueError(
            f"{what[:1].upper()}{what[1:]} would take {n_bytes / 2**30:,.1f} GiB of "
            f"memory, past the limit of {MEMORY_LIMIT / 2**30:g} GiB. {remedy}"
        )


def check_coefficients(count: int, subject: str = "The model has") -> None:
    """Refuse more coefficients than a fit can hold."""
    check_memory(
        _PER_PAIR * count**2,
        f"{subject} {count:,} coefficients, which",
        "Select or combine features first. A category with many levels is better as a grouping "
        "factor.",
    )
