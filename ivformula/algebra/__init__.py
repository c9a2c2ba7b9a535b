"""Row blocks, the triangular factor, absorbed effects and leverage. No statistics."""
