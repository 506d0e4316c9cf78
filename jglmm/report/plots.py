def plot(*args, **kwargs):
    raise NotImplementedError
