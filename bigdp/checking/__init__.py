"""How far to trust a result: its grid error, its dependence on the edges, and its paths."""
