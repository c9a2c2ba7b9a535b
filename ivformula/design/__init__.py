"""Roles and a frame to one `Design`: the sample, the coding, the names and the absorbed effects."""
