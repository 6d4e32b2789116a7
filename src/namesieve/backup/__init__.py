"""`backup` and `restore`: a set-up in one zip."""
