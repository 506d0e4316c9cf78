def criterion(*args, **kwargs):
    raise NotImplementedError
