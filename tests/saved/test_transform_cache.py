import torch

from gpytorch_constraints.models.saving.plain import Reader


def test_a_transform_is_read_without_its_cached_inverse():
    """Some versions of torch keep the inverse itself there, and others call what they find as a weak reference."""
    module = "torch.distributions.transforms"
    inverse = "object", 2, module, "_InverseTransform", ("dict", [("_cache_size", 0), ("_inv", ("again", 1))])
    node = "object", 1, module, "ExpTransform", ("dict", [("_cache_size", 0), ("_inv", inverse)])
    transform = Reader({}).read(node)
    assert transform._inv is None
    assert transform.inv(torch.ones(())) == 0
