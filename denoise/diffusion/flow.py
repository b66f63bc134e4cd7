from inverse._compiled import one_off  # noqa: F401  # TEMPORARY
