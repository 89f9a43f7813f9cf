def pytest_collection_modifyitems(items):
    """The census of kernels goes last, so that in a whole run it has no proof to repeat."""
    items.sort(key=lambda item: item.path.name == "test_every_kernel.py")
