"""The engine for large sparse problems that are too ill-conditioned to iterate on."""
