"""The page of `hippoage evaluate`."""

__all__: list[str] = []
