"""Why a part of a CasADi model cannot be inlined."""

NEVER_INLINE = (
    'Give the Function that holds it the option {"never_inline": True}, and do not expand it.'
)


class NotInlinable(Exception):
    """Its text goes on from "<the user's function> uses", and ends with a remedy."""
