"""Group analyses of a model's held-out predictions, its inputs and its saliency maps."""

__all__: list[str] = []
