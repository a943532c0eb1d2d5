"""The memory limit, checked before anything large is allocated."""

MEMORY_LIMIT = 8 * 2**30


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
